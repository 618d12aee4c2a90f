package webhook

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"
)

type envelopeVector struct {
	Name, Tool string
	Envelope   json.RawMessage
	InAdmins   bool `json:"in_admins"`
}

type vectors struct {
	Keys       map[string]string
	Signatures []struct {
		Name, Timestamp, Signature, Body, Error string
		Keys                                    []string
		Now                                     int64
	}
	Envelopes    []envelopeVector
	NotEnvelopes []struct{ Name, Body, Error string } `json:"not_envelopes"`
	Answers      []struct {
		Name, To string
		Answer   json.RawMessage
		Build    struct {
			With, Reason, Message string
			Code                  int
			Details, Values       map[string]any
			Headers               map[string][]string
			Operations            []Operation
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func decode[T any](data []byte) (value T) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	err := decoder.Decode(&value)
	return must(value, err)
}

func load(t *testing.T) vectors {
	all := decode[vectors](must(os.ReadFile("../vectors.json")))
	if min(len(all.Signatures), len(all.Envelopes), len(all.NotEnvelopes), len(all.Answers)) == 0 {
		t.Fatal("a section of the vectors is missing")
	}
	return all
}

func expect(t *testing.T, name string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %#v, want %#v", name, got, want)
	}
}

func message(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

func TestSignatures(t *testing.T) {
	all := load(t)
	for _, v := range all.Signatures {
		verifier := Verifier{Now: func() time.Time { return time.Unix(v.Now, 0) }}
		for _, key := range v.Keys {
			verifier.Keys = append(verifier.Keys, must(hex.DecodeString(all.Keys[key])))
		}
		header := http.Header{}
		header.Set("x-toolhive-timestamp", v.Timestamp)
		header.Set("x-toolhive-signature", v.Signature)
		expect(t, v.Name, message(verifier.Verify(header, []byte(v.Body))), v.Error)
	}
}

func TestEnvelopes(t *testing.T) {
	for _, v := range load(t).Envelopes {
		e, sent := must(Parse(v.Envelope)), decode[map[string]any](v.Envelope)
		expect(t, v.Name, e.Raw, sent)
		expect(t, v.Name, e.InGroup("admins"), v.InAdmins)
		expect(t, v.Name, e.ToolName(), v.Tool)
		expect(t, v.Name, e.Principal == nil, sent["principal"] == nil)

		c, r := e.Context, e.Request
		expectFields(t, v.Name, sent, map[string]any{
			"version": e.Version, "uid": e.UID, "timestamp": e.Timestamp, "mcp_request": e.MCPRequest,
		})
		expectFields(t, v.Name, sent["context"], map[string]any{
			"server_name": c.ServerName, "transport": c.Transport, "source_ip": c.SourceIP,
			"namespace": c.Namespace, "backend_server": c.BackendServer,
		})
		expectFields(t, v.Name, sent["request"], map[string]any{
			"method": r.Method, "scheme": r.Scheme, "host": r.Host, "path": r.Path, "route": r.Route,
			"query": r.Query, "headers": r.Headers, "body": r.Body,
		})
		if p := e.Principal; p != nil {
			expectFields(t, v.Name, sent["principal"], map[string]any{
				"sub": p.Sub, "name": p.Name, "email": p.Email, "groups": p.Groups, "claims": p.Claims,
			})
		}
	}
}

// expectFields checks that each field has its member's value, or is empty if that was not sent.
func expectFields(t *testing.T, name string, sent any, fields map[string]any) {
	t.Helper()
	for member, field := range fields {
		got := must(json.Marshal(field))
		if want, isSent := object(sent)[member]; isSent {
			expect(t, name+", "+member, decode[any](got), want)
		} else if !slices.Contains([]string{`""`, "{}", "null"}, string(got)) {
			t.Errorf("%s, %s: got %s, want nothing", name, member, got)
		}
	}
}

func TestNotEnvelopes(t *testing.T) {
	for _, v := range load(t).NotEnvelopes {
		_, err := Parse([]byte(v.Body))
		expect(t, v.Name, message(err), v.Error)
	}
}

func TestAnswers(t *testing.T) {
	all := load(t)
	for _, v := range all.Answers {
		to := slices.IndexFunc(all.Envelopes, func(e envelopeVector) bool { return e.Name == v.To })
		envelope, build := must(Parse(all.Envelopes[to].Envelope)), v.Build
		answer := map[string]Answer{
			"allow":         Allow(),
			"deny":          Deny(build.Reason, build.Message),
			"patch":         Patch(build.Operations...),
			"set_arguments": Patch(envelope.SetArguments(build.Values)...),
		}[build.With]
		if build.Code != 0 {
			answer.Code = build.Code
		}
		answer.Details = build.Details
		for name, values := range build.Headers {
			answer = answer.WithHeader(name, values...)
		}
		expect(t, v.Name, decode[any](must(json.Marshal(answer))), decode[any](v.Answer))
	}
}
