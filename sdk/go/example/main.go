package main

import "doorward/webhook"

func main() {
	webhook.Main(func(envelope *webhook.Envelope) (webhook.Answer, error) {
		if envelope.Request.Method == "DELETE" && !envelope.InGroup("admins") {
			return webhook.Deny("admins_only", "Only admins may delete."), nil
		}
		return webhook.Allow(), nil
	})
}
