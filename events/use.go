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
	// Write marks a use that may change something, where its method does not show that.
	Write bool `json:"write,omitzero"`
	// Target and ConnectionID are set where the gate itself relays.
	Target       string `json:"target,omitzero"`
	ConnectionID string `json:"connection_id,omitzero"`
	// Summary is the request in its target's own words, such as "delete pod web-1 in shop".
	Summary string `json:"summary,omitzero"`
	// Class and RecordingID are set where the gate itself relays. Uses that older releases stored lack them.
	Class Class `json:"class,omitzero"`
	// RecordingID names the recording that holds the use's content, if it has any.
	RecordingID string `json:"recording_id,omitzero"`
	// Redacted means that a secret was taken out of that content.
	Redacted bool `json:"redacted,omitzero"`
}

// GrantUsed is a batch of uses, stored before any of them is answered.
type GrantUsed struct {
	data
	Uses []Use `json:"uses"`
	// The rest comes from the relays. It stands beside the uses, where a reader that does not know it passes over it.
	Refused []RefusedUse   `json:"refused,omitempty"`
	Results []UseResult    `json:"results,omitempty"`
	Parts   []RecordedPart `json:"parts,omitempty"`
}

// RefusalsCounted stands for refusals of real tokens that have no record each, from Since to its own time.
type RefusalsCounted struct {
	data
	Since  time.Time      `json:"since"`
	Counts []RefusalCount `json:"counts"`
}

// A RefusalCount is how often one session was refused with one code.
type RefusalCount struct {
	Session string `json:"session"`
	Code    string `json:"code"`
	Count   int    `json:"count"`
}

// LimitsSubject is shared by all gates. Every role reads it, as it does [TargetsSubject], and no other subject of theirs.
const LimitsSubject = Subject(root + KindGate + ".all.limits")

// RecordLimitReached says that a grant has recorded as much as it may at a gate, which now refuses it.
type RecordLimitReached struct {
	data
	Session    string `json:"session"`
	LimitBytes uint64 `json:"limit_bytes"`
}

// FirstUsed lists what is new in a grant's allowed uses. It repeats what their batches say, for the service roles that
// do not read batches. It stands on [TargetsSubject].
type FirstUsed struct {
	data
	Session      string        `json:"session"`
	Destinations []Destination `json:"destinations,omitempty"`
	ClientIPs    []string      `json:"client_ips,omitempty"`
}

// A Destination is a target, with the host or database behind it if it has several. With forward-auth it has only a Host.
type Destination struct {
	Target string `json:"target,omitzero"`
	Host   string `json:"host,omitzero"`
}
