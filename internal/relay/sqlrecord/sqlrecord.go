// Package sqlrecord has the parts of a statement's record that are the same for every SQL protocol.
package sqlrecord

import (
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// MaxMessage is the most that a statement's text may take, and apart from that its parameters.
const MaxMessage = 20 << 20

// An Encoding is a client's character set.
type Encoding struct {
	// Name is the server's for it, and WebName the one in the WHATWG's list.
	Name, WebName string
}

// ToUTF8 returns s for people to read, and whether that is s itself.
func (e Encoding) ToUTF8(s string) (readable string, same bool) {
	readable = s
	if strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf }) {
		if known, err := htmlindex.Get(e.WebName); err == nil {
			readable, _ = known.NewDecoder().String(s) // it replaces what it cannot read
		}
	}
	readable = strings.ToValidUTF8(readable, "\uFFFD")
	return readable, readable == s
}

// A Statement is what goes on record before a server gets it.
type Statement struct {
	// Text has no passwords, and Shape no literals. Both are in the client's encoding.
	Text, Shape string
	Encoding    Encoding
	// Write means that it may write when it runs. OnlyPrepared means that it does not run now.
	Write, OnlyPrepared bool
	// Redacted is set if a secret was taken out of Text or Parameters.
	Redacted   bool
	Parameters []client.Parameter
}

// Action returns the statement as the event log has it.
func (st *Statement) Action(requestID string) relay.Action {
	shape, _ := st.Encoding.ToUTF8(st.Shape)
	if st.OnlyPrepared {
		shape = "PREPARE AS " + shape
	}
	a := Action(requestID, shape, st.Write && !st.OnlyPrepared)
	a.Redacted = st.Redacted || grant.WithoutTokens(st.Text) != st.Text
	return a
}

// Action returns the action of a statement with this shape.
func Action(requestID, shape string, write bool) relay.Action {
	return relay.Action{Class: events.ClassStatement, RequestID: requestID, Method: events.MethodSQL, Path: shape, Write: write}
}

// Line returns the statement as the recording has it.
func (st *Statement) Line(a relay.Action) []byte {
	l := client.RecordedLine{Type: client.LineStatement, RequestID: a.RequestID, Write: a.Write, OnlyPrepared: st.OnlyPrepared, Parameters: st.Parameters}
	sql := grant.WithoutTokens(st.Text)
	readable, same := st.Encoding.ToUTF8(sql)
	l.Text = readable
	if !same {
		l.Raw, l.Encoding = []byte(sql), st.Encoding.Name
	}
	return relay.Line(l)
}

// AddPassword adds a parameter that must not be recorded.
func (st *Statement) AddPassword() {
	st.Parameters, st.Redacted = append(st.Parameters, client.Parameter{Text: sqltext.Removed}), true
}

// AddText adds a parameter, less any secret in it. Its bytes are kept too if it was not sent as UTF-8 text.
func (st *Statement) AddText(value []byte, isBinary bool) {
	kept := grant.WithoutTokens(sqltext.ValueWithoutPassword(string(value)))
	st.Redacted = st.Redacted || kept != string(value)
	readable, same := st.Encoding.ToUTF8(kept)
	p := client.Parameter{Text: readable}
	if !same || isBinary {
		p.Raw = []byte(kept)
	}
	st.Parameters = append(st.Parameters, p)
}

// Unrecordable is the refusal of a statement that cannot go on record.
func Unrecordable(why error) error {
	return refusal.New(refusal.Unrecordable, "the statement cannot be recorded, so it was not sent: %v", why)
}
