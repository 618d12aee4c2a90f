// A webhook with the mistakes that people make.
package main

import (
	"errors"
	"math"

	"doorward/webhook"
)

func main() {
	webhook.Main(func(envelope *webhook.Envelope) (webhook.Answer, error) {
		switch envelope.Request.Query {
		case "crash":
			panic("the database is down")
		case "error":
			return webhook.Allow(), errors.New("the database is down")
		case "unwritable":
			return webhook.Answer{Details: map[string]any{"amount": math.Inf(1)}}, nil
		case "forget":
			return webhook.Answer{}, nil
		}
		return webhook.Allow(), nil
	})
}
