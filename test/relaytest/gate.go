// Package relaytest runs the relay core against a fake gate, so that a test needs no NATS and no grant.
package relaytest

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// The tokens that a [Gate] knows. Each is the id of its own session.
const (
	Token      = "first"
	OtherToken = "second"
)

// The refusals that a [Gate] gives.
var (
	ErrInvalid = refusal.New(refusal.TokenInvalid, "the token is unknown")
	ErrRevoked = refusal.New(refusal.GrantRevoked, "the grant was revoked")
	ErrLimit   = refusal.New(refusal.RecordLimit, "the grant has recorded too much")
)

// A Gate is a [relay.Gate] that keeps its log in memory. Like the real one, it learns of a revocation
// only when it reads the log, and a write that it reports as failed may have been stored.
type Gate struct {
	mu sync.Mutex
	// revoked is what the log says, and cached is what the gate has read of that.
	revoked, cached map[string]bool
	changed         chan struct{}
	downSince       time.Time
	lostAcks        int
	reserveLeft     int
	panicsFor       string
	record          Record
}

// A Record is what a [Gate] has been asked to store.
type Record struct {
	Uses []Use
	// Content holds each recording's bytes, by its id.
	Content      map[string]string
	StopFailures []string
	// Writes counts the batches, and Reads the fresh checks.
	Writes, Reads int
}

// A Use is an [events.Use] with what became of it.
type Use struct {
	events.Use
	Outcome refusal.Code
	Result  events.UseResult
}

// NewGate returns a gate whose log is empty and available.
func NewGate() *Gate {
	return &Gate{revoked: map[string]bool{}, cached: map[string]bool{}, changed: make(chan struct{}), reserveLeft: 1 << 30, record: Record{Content: map[string]string{}}}
}

func (g *Gate) update(change func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
}

// Revoke stores a revocation, and lets the gate read it.
func (g *Gate) Revoke(token string) {
	g.RevokeUnseen(token)
	g.update(g.readLog)
}

// RevokeUnseen stores a revocation that the gate finds only with its next write or fresh check.
func (g *Gate) RevokeUnseen(token string) { g.update(func() { g.revoked[token] = true }) }

// StopLog makes the log unavailable until restart is called.
func (g *Gate) StopLog() (restart func()) {
	g.update(func() { g.downSince = time.Now() })
	return func() { g.update(func() { g.downSince = time.Time{} }) }
}

// LoseAcks has the next n writes stored, and reported as failed.
func (g *Gate) LoseAcks(n int) { g.update(func() { g.lostAcks = n }) }

// LimitContent sets how many more bytes may be recorded.
func (g *Gate) LimitContent(bytes int) { g.update(func() { g.reserveLeft = bytes }) }

// PanicOnNextContent has the gate panic when a connection with this token next records content or asks for a fresh
// check. Only a protocol's own goroutines make those calls, so it stands for a fault in the protocol.
func (g *Gate) PanicOnNextContent(token string) { g.update(func() { g.panicsFor = token }) }

// PanicValue is what the gate panics with.
const PanicValue = "a fault that the test has planted"

func (g *Gate) panicIfDue(ref relay.TokenRef) {
	if g.panicsFor == ref.Session {
		g.panicsFor = ""
		panic(PanicValue)
	}
}

// Record returns a copy of what has been stored so far.
func (g *Gate) Record() Record {
	g.mu.Lock()
	defer g.mu.Unlock()
	r := g.record
	r.Uses, r.StopFailures, r.Content = slices.Clone(r.Uses), slices.Clone(r.StopFailures), maps.Clone(r.Content)
	return r
}

func (g *Gate) readLog() {
	for token := range g.revoked {
		if !g.cached[token] {
			g.cached[token] = true
			close(g.changed)
			g.changed = make(chan struct{})
		}
	}
}

func (g *Gate) judge(token string) error {
	switch {
	case token != Token && token != OtherToken:
		return ErrInvalid
	case g.cached[token]:
		return ErrRevoked
	}
	return nil
}

// write stores one batch. Its sequence is the number of its first use.
func (g *Gate) write(token string, uses []events.Use, a relay.Attachment, refused error) (relay.UseRef, error) {
	if !g.downSince.IsZero() {
		return relay.UseRef{}, relay.ErrLogUnavailable
	}
	g.readLog()
	g.record.Writes++
	for _, piece := range a.Content {
		stored := g.record.Content[piece.Recording]
		g.record.Content[piece.Recording] = stored[:piece.Offset] + string(piece.Data)
	}
	for _, result := range a.Results {
		u := &g.record.Uses[int(result.Seq)-1+result.Index]
		outcome := cmp.Or(u.Result.Transaction, result.Transaction)
		if u.Result.Result == "" {
			u.Result = result
		}
		u.Result.Transaction = outcome
	}
	var verdict error
	first := relay.UseRef{Seq: uint64(len(g.record.Uses) + 1)}
	for _, use := range uses {
		use.Session, use.Token = token, 1
		if verdict = g.judge(use.Session); verdict == nil {
			verdict = refused
		}
		outcome := grant.Allowed
		if verdict != nil {
			outcome = refusal.CodeOf(verdict)
		}
		g.record.Uses = append(g.record.Uses, Use{Use: use, Outcome: outcome})
	}
	if g.lostAcks > 0 {
		g.lostAcks--
		return relay.UseRef{}, relay.ErrLogUnavailable
	}
	return first, verdict
}

func (g *Gate) writeUses(token string, uses []events.Use, a relay.Attachment, refused error) (relay.UseRef, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if token != Token && token != OtherToken {
		return relay.UseRef{}, ErrInvalid
	}
	return g.write(token, uses, a, refused)
}

// Decide implements [relay.Gate].
func (g *Gate) Decide(_ context.Context, token string, uses []events.Use, a relay.Attachment) (relay.UseRef, error) {
	return g.writeUses(token, uses, a, nil)
}

// Refuse implements [relay.Gate].
func (g *Gate) Refuse(_ context.Context, token string, use events.Use, why error) error {
	_, err := g.writeUses(token, []events.Use{use}, relay.Attachment{}, why)
	return err
}

// Store implements [relay.Gate].
func (g *Gate) Store(_ relay.TokenRef, a relay.Attachment) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, err := g.write("", nil, a, nil)
	return err
}

// Authenticate implements [relay.Gate].
func (g *Gate) Authenticate(_ context.Context, token, _ string) (relay.TokenRef, error) {
	if token != Token && token != OtherToken {
		return relay.TokenRef{}, ErrInvalid
	}
	ref := relay.TokenRef{Session: token, Number: 1}
	return ref, g.CheckCached(ref)
}

// Grant implements [relay.Gate].
func (g *Gate) Grant(ref relay.TokenRef) grant.Session {
	terms := events.Terms{Grantee: "admin@example.com", Scope: "org", Roles: []string{"admin"}, IncidentRef: "INC-7"}
	return grant.Session{ID: ref.Session, Status: grant.Active, Terms: terms, ExpiresAt: time.Now().Add(time.Hour)}
}

// TargetsInUse implements [relay.Gate]. There is no other gate.
func (*Gate) TargetsInUse() []string { return nil }

// Reserve implements [relay.Gate].
func (g *Gate) Reserve(ref relay.TokenRef, bytes int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.panicIfDue(ref)
	g.reserveLeft -= bytes
	if g.reserveLeft < 0 {
		return ErrLimit
	}
	return nil
}

// CheckCached implements [relay.Gate].
func (g *Gate) CheckCached(ref relay.TokenRef) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.judge(ref.Session)
}

// CheckFresh implements [relay.Gate].
func (g *Gate) CheckFresh(_ context.Context, ref relay.TokenRef) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.panicIfDue(ref)
	if !g.downSince.IsZero() {
		return relay.ErrLogUnavailable
	}
	g.record.Reads++
	g.readLog()
	return g.judge(ref.Session)
}

// ReportNotStopped implements [relay.Gate].
func (g *Gate) ReportNotStopped(_ relay.TokenRef, _ string, why error) {
	g.update(func() { g.record.StopFailures = append(g.record.StopFailures, why.Error()) })
}

// Changed implements [relay.Gate].
func (g *Gate) Changed() <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.changed
}

// UnavailableFor implements [relay.Gate].
func (g *Gate) UnavailableFor() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.downSince.IsZero() {
		return 0
	}
	return time.Since(g.downSince)
}
