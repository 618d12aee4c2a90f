// Package webhook is for writing a webhook for Doorward: it verifies a call, reads its envelope, and
// builds the answer.
package webhook

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"runtime/debug"
	"time"
)

const (
	defaultMaxBodyBytes = 4 << 20
	maxDiscardedBytes   = 64 << 20
	idleTimeout         = 2 * time.Minute
)

// Main serves as the command line says: PROGRAM ADDRESS SECRET_FILE [SECRET_FILE]. It does not return.
// For a context, TLS or other limits, put a Handler in a server of your own.
func Main(decide func(*Envelope) (Answer, error)) {
	if len(os.Args) != 3 && len(os.Args) != 4 {
		log.Fatalf("usage: %s ADDRESS SECRET_FILE [SECRET_FILE]", os.Args[0])
	}
	handler := Handler{Decide: func(_ context.Context, e *Envelope) (Answer, error) { return decide(e) }}
	for _, file := range os.Args[2:] {
		// Every byte is part of the key, a final newline too.
		key, err := os.ReadFile(file)
		if err != nil {
			log.Fatal("cannot serve: ", err)
		}
		handler.Verifier.Keys = append(handler.Verifier.Keys, key)
	}
	if err := handler.Verifier.checkKeys(); err != nil {
		log.Fatal("cannot serve: ", err)
	}
	server := http.Server{Addr: os.Args[1], Handler: handler, ReadTimeout: idleTimeout}
	log.Fatal("cannot serve: ", server.ListenAndServe())
}

// A Handler passes on only fresh, signed envelopes.
type Handler struct {
	Verifier Verifier
	// An error or a panic in Decide is logged, and answered with 500.
	Decide func(context.Context, *Envelope) (Answer, error)
	// MaxBodyBytes bounds a call. Zero means 4 MiB.
	MaxBodyBytes int64
}

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(nil, r.Body, cmp.Or(h.MaxBodyBytes, defaultMaxBodyBytes)))
	if errors.As(err, new(*http.MaxBytesError)) {
		// A caller that is cut off while it sends sees an outage, which might fail open, and not the 413.
		_, _ = io.CopyN(io.Discard, r.Body, maxDiscardedBytes)
		refuse(w, http.StatusRequestEntityTooLarge, errors.New("the body is too large"))
		return
	}
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}
	if err := h.Verifier.Verify(r.Header, body); err != nil {
		refuse(w, http.StatusUnauthorized, err)
		return
	}
	envelope, err := Parse(body)
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}
	answer, err := h.answer(r.Context(), envelope)
	if err != nil {
		log.Print("the webhook failed: ", err)
		reply(w, http.StatusInternalServerError, []byte(`{"error":"the webhook failed"}`))
		return
	}
	reply(w, http.StatusOK, answer)
}

func (h Handler) answer(ctx context.Context, envelope *Envelope) (body []byte, err error) {
	// Left to net/http, a panic would cut the connection, and Doorward would repeat the call.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	answer, err := h.Decide(ctx, envelope)
	if err != nil {
		return nil, err
	}
	body, err = json.Marshal(struct {
		Version string `json:"version"`
		UID     string `json:"uid"`
		Answer
	}{"v0.1.0", envelope.UID, answer})
	if err != nil {
		// Without a verdict it refuses. A 500 might fail open.
		log.Print("the answer is not JSON: ", err)
		return json.Marshal(map[string]string{"version": "v0.1.0", "uid": envelope.UID})
	}
	return body, nil
}

func refuse(w http.ResponseWriter, status int, why error) {
	log.Print("refused a call: ", why)
	body, _ := json.Marshal(map[string]string{"error": why.Error()})
	reply(w, status, body)
}

func reply(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	// With the caller gone, there is nobody to tell.
	_, _ = w.Write(body)
}
