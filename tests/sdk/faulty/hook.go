// A webhook with the mistakes that people make.
package main

import (
	"errors"

	"doorward/webhook"
)

func main() {
	webhook.Main(func(envelope *webhook.Envelope) (webhook.Answer, error) {
		switch envelope.Request.Query {
		case "crash":
			panic("the database is down")
		case "error":
			return webhook.Allow(), errors.New("the database is down")
		case "forget":
			return webhook.Answer{}, nil
		}
		return webhook.Allow(), nil
	})
}
