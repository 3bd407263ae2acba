package events

import "time"

// A Use is one request that was shown to a gate with a real token. It holds no outcome:
// that follows from the state of the log where its batch stands.
type Use struct {
	Session string `json:"session"`
	// Token counts the session's tokens from 1, in the order of the log.
	Token int       `json:"token"`
	At    time.Time `json:"at"`
	// Scope is the scope asked for. It is empty where the caller only asks about the token.
	Scope string `json:"scope"`
	// Holder is the user whom the proxy named, if the gate requires one.
	Holder *string `json:"holder,omitzero"`
	// MadeUpHeader is a header of the client's that was named like the gate's own.
	MadeUpHeader string `json:"made_up_header,omitzero"`
	RequestID    string `json:"request_id"`
	Method       string `json:"method"`
	Host         string `json:"host"`
	Path         string `json:"path"`
	ClientIP     string `json:"client_ip"`
}

// GrantUsed is a batch of uses, stored before any of them is answered.
type GrantUsed struct {
	data
	Uses []Use `json:"uses"`
}
