package relay

import (
	"context"
	"errors"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
)

const (
	// MaxPath is how many bytes of an action's path the log keeps.
	MaxPath = 16 << 10
	// warnAfter is how long something waits for the log before [Conn.OnLogWait] is called.
	warnAfter = 1500 * time.Millisecond
)

// An Action is something that a client asks of its target. The log is permanent and goes to auditors,
// so Path and Summary must hold no values and no secrets.
type Action struct {
	Class                            events.Class
	RequestID, Method, Path, Summary string
	Write                            bool
	// Redacted means that a secret was taken out of its content.
	Redacted bool
}

// Connect is the action of logging in to a target.
var Connect = Action{Class: events.ClassConnection, RequestID: "0", Method: events.MethodConnect}

// Content is the part of an action that goes into a recording, and not into the log.
type Content struct {
	Recording *Recording
	Lines     []byte
}

func (c *Conn) useOf(a Action) events.Use {
	use := c.shared
	use.Class, use.RequestID, use.Method = a.Class, a.RequestID, a.Method
	use.Path, use.Summary, use.Write, use.Redacted = a.Path, a.Summary, a.Write, a.Redacted
	return use
}

// Authorize records an action, and returns a permit if the log allowed it. content may be nil.
// While the log is unavailable, a connection's first action is refused, and a later one waits.
func (c *Conn) Authorize(a Action, content *Content) (*Permit, error) {
	permits, err := c.AuthorizeAll([]Action{a}, content)
	if err != nil {
		return nil, err
	}
	return permits[0], nil
}

// MaxLogSize is the most that the actions of one [Conn.AuthorizeAll] may take, by [Conn.LogSize].
const MaxLogSize = 600 << 10

// LogSize returns at least how many bytes an action with this path takes in the log. An escape may triple a byte.
func (c *Conn) LogSize(path string) int {
	const otherFields = 700
	return otherFields + 3*(len(c.shared.Host)+len(path))
}

// AuthorizeAll is [Conn.Authorize] for several actions, which are recorded with one write and judged together.
// content has the lines of them all.
func (c *Conn) AuthorizeAll(actions []Action, content *Content) ([]*Permit, error) {
	var (
		recording *Recording
		first     UseRef
	)
	uses := make([]events.Use, len(actions))
	for i, a := range actions {
		uses[i] = c.useOf(a)
		if content != nil {
			uses[i].RecordingID = content.Recording.ID()
		}
	}
	decide := func(attached Attachment) error {
		return c.retryWhileUnavailable(c.ctx, func() error {
			return c.listener.results.carry(c.TokenRef, attached, func(attached Attachment) (err error) {
				first, err = c.listener.Gate.Decide(c.ctx, c.token, uses, attached)
				return err
			})
		})
	}
	write := func() error { return decide(Attachment{}) }
	if content != nil {
		recording = content.Recording
		if err := recording.add(content.Lines); err != nil {
			return nil, c.Refuse(actions[0], err)
		}
		write = func() error { return recording.commit(recording.storeUntil(c.ctx), decide) }
	}
	if err := c.warnIfSlow(write); err != nil {
		if content != nil && refusal.CodeOf(err) == refusal.Unavailable {
			_ = c.Refuse(actions[0], err) // the recordings may be full while the log still has room for the refusal
		}
		return nil, err
	}
	c.authorizedOnce.Store(true)
	permits := make([]*Permit, len(actions))
	for i, a := range actions {
		permits[i] = &Permit{conn: c, ref: UseRef{first.Seq, first.Index + i}, class: a.Class, requestID: a.RequestID, recording: recording}
	}
	return permits, c.track(permits)
}

// track has [Conn.Close] finish the permits that the protocol does not.
func (c *Conn) track(permits []*Permit) error {
	isOpen := c.whileOpen(func() {
		if c.unfinished == nil {
			c.unfinished = map[*Permit]bool{}
		}
		for _, p := range permits {
			c.unfinished[p] = true
		}
	})
	if isOpen {
		return nil
	}
	for _, p := range permits {
		p.abandon(context.Cause(c.ctx))
	}
	return context.Cause(c.ctx)
}

// Refuse records that the protocol refuses an action, and returns what to tell the client.
func (c *Conn) Refuse(a Action, why error) error {
	return c.listener.Gate.Refuse(c.ctx, c.token, c.useOf(a), why)
}

func (c *Conn) warnIfSlow(do func() error) error {
	if c.OnLogWait != nil {
		defer time.AfterFunc(warnAfter, c.Guard(c.OnLogWait)).Stop()
	}
	return do()
}

// retryWhileUnavailable tries once, and again each time the log answers a read.
// Writing to a slow log blindly would leave a trail of copies in it.
func (c *Conn) retryWhileUnavailable(ctx context.Context, try func() error) error {
	began, gate := time.Now(), c.listener.Gate
	for err := try(); ; {
		switch {
		case !errors.Is(err, ErrLogUnavailable) || !c.authorizedOnce.Load():
			return err
		case max(time.Since(began), gate.UnavailableFor()) > MaxLogWait:
			return errLogWaitExceeded
		case !wait.For(ctx, 200*time.Millisecond):
			return context.Cause(ctx)
		}
		if !errors.Is(gate.CheckFresh(ctx, c.TokenRef), ErrLogUnavailable) {
			err = try()
		}
	}
}
