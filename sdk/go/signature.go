package webhook

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"time"
)

const defaultMaxAge = 5 * time.Minute

// The ways in which Verify refuses a call. Answer each with 401.
var (
	ErrUnsigned = errors.New("the signature or its timestamp is missing or malformed")
	ErrMismatch = errors.New("the signature matches no key")
	ErrStale    = errors.New("the timestamp is too far from this clock")
)

// ErrKeys is a mistake in the Verifier, not in the call.
var ErrKeys = errors.New("a key is missing or empty")

var (
	timestampForm = regexp.MustCompile(`^[0-9]{1,15}$`)
	signatureForm = regexp.MustCompile(`^sha256=[0-9a-f]{64}$`)
)

// A Verifier checks that a call is Doorward's, and recent.
type Verifier struct {
	// Keys has one key, or the old and the new one during a change.
	Keys [][]byte
	// MaxAge is how far a timestamp may be from the clock, either way. Zero means five minutes.
	MaxAge time.Duration
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Verify returns nil if one of the keys signed body recently.
func (v Verifier) Verify(header http.Header, body []byte) error {
	if err := v.checkKeys(); err != nil {
		return err
	}
	timestamp, signature := header.Get("X-ToolHive-Timestamp"), header.Get("X-ToolHive-Signature")
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || !timestampForm.MatchString(timestamp) || !signatureForm.MatchString(signature) {
		return ErrUnsigned
	}

	signedIt := func(key []byte) bool {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(timestamp + "."))
		mac.Write(body)
		return hmac.Equal([]byte(signature), []byte("sha256="+hex.EncodeToString(mac.Sum(nil))))
	}
	if !slices.ContainsFunc(v.Keys, signedIt) {
		return ErrMismatch
	}
	now := time.Now
	if v.Now != nil {
		now = v.Now
	}
	if now().Sub(time.Unix(seconds, 0)).Abs() > cmp.Or(v.MaxAge, defaultMaxAge) {
		return ErrStale
	}
	return nil
}

func (v Verifier) checkKeys() error {
	// Anybody can sign with an empty key, which is what a secret that failed to mount gives.
	isEmpty := func(key []byte) bool { return len(bytes.Trim(key, " \t\n\v\f\r")) == 0 }
	if len(v.Keys) == 0 || slices.ContainsFunc(v.Keys, isEmpty) {
		return ErrKeys
	}
	return nil
}
