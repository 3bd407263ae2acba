package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli/share"
	"github.com/breakglass/breakglass/internal/grant"
)

// TokenVariable holds a grant's token, for a command and for `connect`.
const TokenVariable = "BREAK_GLASS_TOKEN"

func environmentToken() string { return strings.TrimSpace(os.Getenv(TokenVariable)) }

// A lease is a grant for the length of some work. It comes from the first of token, joins and request that is set.
type lease struct {
	// token was given by the user, or by an `exec` that this command runs in.
	token   string
	joins   *HeldGrant
	request client.Request
	keep    bool
}

// A task is the work that a lease is for. It returns an exit code, and the reason to give for the revocation.
type task func(client.Access, <-chan os.Signal) (code int, reason string, err error)

const notStarted = "the command was not started"

// withGrant runs work, and then revokes the grant, unless another command on this machine still holds it.
func (r *Remote) withGrant(ctx context.Context, l lease, work task) (int, error) {
	// Caught from here on, so that no signal ends this process between the grant and its revocation.
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2)
	defer signal.Stop(signals)

	access, holder, err := r.acquire(ctx, l)
	if err != nil {
		return 0, err
	}
	code, reason, err := work(access, signals)
	if !r.release(ctx, l, access, holder, reason) && code == 0 && err == nil {
		return 0, errors.New("the command succeeded, but its grant is still active")
	}
	return code, err
}

// acquire joins or requests the grant. The holder is nil if the grant cannot be shared.
func (r *Remote) acquire(ctx context.Context, l lease) (client.Access, *share.Holder, error) {
	if l.token != "" {
		return r.adopt(l.token, l.keep)
	}
	if l.joins != nil {
		holder, err := r.Shared.Join(l.joins.Grant, l.keep)
		if err != nil {
			return client.Access{}, nil, fmt.Errorf("session %s could not be joined: %w", l.joins.SessionID, err)
		}
		r.sayf("Joined %v.", *l.joins)
		return client.Access{Token: l.joins.Token, SessionID: l.joins.SessionID}, holder, nil
	}
	asking, stop := signal.NotifyContext(ctx, syscall.SIGHUP, syscall.SIGQUIT)
	defer stop()
	access, err := r.Ask(asking, l.request)
	if err != nil {
		return access, nil, err
	}
	if err := asking.Err(); err != nil {
		r.End(ctx, access.SessionID, notStarted)
		return access, nil, err
	}
	holder, err := r.Shared.Offer(share.Grant{Server: r.Server, Token: access.Token}, l.keep)
	r.noteUnshared(err)
	return access, holder, nil
}

// adopt shares a token from the environment. If no other command holds it, the user got it by hand, and ends it by hand.
func (r *Remote) adopt(token string, keep bool) (client.Access, *share.Holder, error) {
	id, ok := grant.TokenSession(token)
	if !ok {
		return client.Access{}, nil, fmt.Errorf("%s is set, and is not a whole token; correct it, or unset it to ask for a grant", TokenVariable)
	}
	offer := share.Grant{Server: r.Server, Token: token}
	holder, err := r.Shared.Join(offer, keep)
	if errors.Is(err, share.ErrNotHeld) {
		holder, err = r.Shared.Offer(offer, true)
	}
	r.noteUnshared(err)
	return client.Access{Token: token, SessionID: id}, holder, nil
}

func (r *Remote) noteUnshared(err error) {
	if err != nil {
		r.sayf("Other terminals cannot join this grant, because %v.", err)
	}
}

// release reports false if the grant should have been revoked, and could not be.
func (r *Remote) release(ctx context.Context, l lease, access client.Access, holder *share.Holder, reason string) bool {
	id, others, keep := access.SessionID, 0, l.keep
	if holder != nil {
		var isKept bool
		others, isKept = holder.Leave()
		keep = keep || isKept
	}
	if l.token != "" && (holder == nil || keep || others > 0) {
		return true
	}
	hasEnded, isReplaced := r.standingOf(ctx, access)
	switch {
	case hasEnded:
		r.sayf("Session %s has ended.", id)
	case isReplaced:
		r.sayf("Session %s is not revoked, because a claim has given it a new token. When you are done with that, run: breakglass revoke %[1]s", id)
	case others > 0 && keep:
		r.sayf("Session %s is kept, and is still held by %s on this machine.", id, text.Plural(others, "other command"))
	case others > 0:
		r.sayf("Session %s is still held by %s on this machine. The last one to end revokes it.", id, text.Plural(others, "other command"))
	case keep:
		r.sayf("Session %s is kept. Get a token for it with: breakglass claim %[1]s", id)
	default:
		return r.End(ctx, id, reason)
	}
	return true
}

// standingOf reports neither if it cannot tell, so that the grant is revoked rather than left active.
func (r *Remote) standingOf(ctx context.Context, access client.Access) (hasEnded, isReplaced bool) {
	ctx, cancel := context.WithTimeout(quietly(context.WithoutCancel(ctx)), 2*time.Second)
	defer cancel()
	s, err := r.Session(ctx, access.SessionID)
	if err != nil || s.EndedAt != nil {
		return err == nil, false
	}
	history, _ := r.Events(ctx, access.SessionID) // without it, there is no newest token
	newest := newestTokenHash(history)
	return false, newest != "" && newest != grant.HashToken(access.Token)
}
