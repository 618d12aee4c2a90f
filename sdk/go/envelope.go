package webhook

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

// An Envelope is what Doorward posts. A member that was not sent has its zero value.
// Numbers in its maps are of type json.Number, so that they keep their digits.
type Envelope struct {
	Version   string
	UID       string
	Timestamp string
	// Principal is nil for an anonymous caller.
	Principal *Principal
	Context   Context
	// Request is empty for a hook from a ToolHive file.
	Request Request
	// MCPRequest is the whole JSON-RPC message, on an MCP route.
	MCPRequest map[string]any
	// Raw has every member, also those that have no field here.
	Raw map[string]any
}

// A Principal is the verified caller.
type Principal struct {
	Sub, Name, Email string
	Groups           []string
	Claims           map[string]any
}

// A Context says where a request came in.
type Context struct {
	ServerName, Transport, SourceIP, Namespace, BackendServer string
}

// A Request is the client's. Query and the fields after it are there only as the backend's `send` allows.
type Request struct {
	Method, Scheme, Host, Path, Route, Query string
	Headers                                  map[string]string
	Body                                     any
	HasQuery                                 bool
	SNI                                      string
}

// Parse reads a body that Verify has accepted. Answer an error with 400.
func Parse(body []byte) (*Envelope, error) {
	// Not into the structs: encoding/json would take a member `Sub` for `sub`.
	var value any
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	if !json.Valid(body) || decoder.Decode(&value) != nil {
		return nil, errors.New("the body is not JSON")
	}
	raw := object(value)
	uid, ok := raw["uid"].(string)
	if !ok {
		return nil, errors.New("the body has no `uid`")
	}
	for _, name := range []string{"principal", "context", "request", "mcp_request"} {
		if raw[name] != nil && object(raw[name]) == nil {
			return nil, fmt.Errorf("`%s` is not an object", name)
		}
	}
	return &Envelope{
		Version:    text(raw["version"]),
		UID:        uid,
		Timestamp:  text(raw["timestamp"]),
		Principal:  readPrincipal(object(raw["principal"])),
		Context:    readContext(object(raw["context"])),
		Request:    readRequest(object(raw["request"])),
		MCPRequest: object(raw["mcp_request"]),
		Raw:        raw,
	}, nil
}

// InGroup reports whether principal.groups, or without it the claim groups, is a list that has group.
func (e *Envelope) InGroup(group string) bool {
	if e.Principal == nil {
		return false
	}
	if e.Principal.Groups != nil {
		return slices.Contains(e.Principal.Groups, group)
	}
	return slices.Contains(texts(e.Principal.Claims["groups"]), group)
}

// ToolName is the MCP tool that is being called, or "" for any other request.
func (e *Envelope) ToolName() string {
	if text(e.MCPRequest["method"]) != "tools/call" {
		return ""
	}
	return text(object(e.MCPRequest["params"])["name"])
}

func readPrincipal(members map[string]any) *Principal {
	if members == nil {
		return nil
	}
	return &Principal{
		Sub:    text(members["sub"]),
		Name:   text(members["name"]),
		Email:  text(members["email"]),
		Groups: texts(members["groups"]),
		Claims: object(members["claims"]),
	}
}

func readContext(members map[string]any) Context {
	return Context{
		ServerName:    text(members["server_name"]),
		Transport:     text(members["transport"]),
		SourceIP:      text(members["source_ip"]),
		Namespace:     text(members["namespace"]),
		BackendServer: text(members["backend_server"]),
	}
}

func readRequest(members map[string]any) Request {
	headers := map[string]string{}
	for name, value := range object(members["headers"]) {
		headers[name] = text(value)
	}
	return Request{
		Method:   text(members["method"]),
		Scheme:   text(members["scheme"]),
		Host:     text(members["host"]),
		Path:     text(members["path"]),
		Route:    text(members["route"]),
		Query:    text(members["query"]),
		Headers:  headers,
		Body:     members["body"],
		HasQuery: members["has_query"] == true,
		SNI:      text(members["sni"]),
	}
}

func object(value any) map[string]any {
	members, _ := value.(map[string]any)
	return members
}

func text(value any) string {
	s, _ := value.(string)
	return s
}

// texts gives the strings in a list. It is nil only for a member that is null or absent.
func texts(value any) []string {
	if value == nil {
		return nil
	}
	items, _ := value.([]any)
	found := []string{}
	for _, item := range items {
		if s, ok := item.(string); ok {
			found = append(found, s)
		}
	}
	return found
}
