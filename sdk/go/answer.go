package webhook

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// An Answer is sent as JSON with HTTP 200, for a denial too. Its zero value denies.
type Answer struct {
	Allowed bool `json:"allowed"`
	// Code is a denial's HTTP status, from 400 to 499.
	Code    int            `json:"code,omitempty"`
	Reason  string         `json:"reason,omitempty"`
	Message string         `json:"message,omitempty"`
	Details map[string]any `json:"details,omitempty"`
	// Doorward uses the Headers that the backend's `accept` names.
	Headers   map[string][]string `json:"headers,omitempty"`
	PatchType string              `json:"patch_type,omitempty"`
	Patch     []Operation         `json:"patch,omitempty"`
	// Doorward uses the Metadata that the backend's `accept.metadata` names.
	Metadata map[string]any `json:"metadata,omitempty"`
}

// An Operation is one step of an RFC 6902 JSON Patch.
type Operation struct {
	// Op is add, remove, replace, copy, move or test.
	Op    string
	Path  string
	From  string
	Value any
}

// MarshalJSON writes the members that Op takes. With omitempty, a Value of nil would be lost.
func (o Operation) MarshalJSON() ([]byte, error) {
	members := map[string]any{"op": o.Op, "path": o.Path}
	switch o.Op {
	case "add", "replace", "test":
		members["value"] = o.Value
	case "copy", "move":
		members["from"] = o.From
	}
	return json.Marshal(members)
}

// Allow lets the request go on.
func Allow() Answer {
	return Answer{Allowed: true}
}

// Deny refuses the request with 403. The client reads reason and message, and Details if you set them.
func Deny(reason, message string) Answer {
	return Answer{Code: http.StatusForbidden, Reason: reason, Message: message}
}

// Patch lets the request go on, changed. Only a webhook in a route's `mutate` can change it.
func Patch(operations ...Operation) Answer {
	if len(operations) == 0 {
		return Allow()
	}
	return Answer{Allowed: true, PatchType: "json_patch", Patch: operations}
}

// WithHeader gives a copy of the answer that sets one more header.
func (a Answer) WithHeader(name string, values ...string) Answer {
	headers := map[string][]string{}
	maps.Copy(headers, a.Headers)
	headers[name] = values
	a.Headers = headers
	return a
}

var pointerEscapes = strings.NewReplacer("~", "~0", "/", "~1")

// Pointer makes a path for an Operation. A / or ~ in a name stays part of that name.
func Pointer(names ...string) string {
	var path strings.Builder
	for _, name := range names {
		path.WriteString("/" + pointerEscapes.Replace(name))
	}
	return path.String()
}

// SetArguments gives operations that set arguments of an MCP call, in place of any that the client
// gave those names.
func (e *Envelope) SetArguments(values map[string]any) []Operation {
	arguments := Pointer("mcp_request", "params", "arguments")
	if object(e.MCPRequest["params"])["arguments"] == nil {
		return []Operation{{Op: "add", Path: arguments, Value: values}}
	}
	var operations []Operation
	for name, value := range values {
		operations = append(operations, Operation{Op: "add", Path: arguments + Pointer(name), Value: value})
	}
	slices.SortFunc(operations, func(a, b Operation) int { return strings.Compare(a.Path, b.Path) })
	return operations
}
