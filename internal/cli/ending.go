package cli

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// watchForEnd says when the grant ends: a client that sits at its prompt is not reading, and would learn of it only at its next statement.
// With warns, it also counts down to that end. stop looks a last time, since a client that was cut off may exit at once, with only a network error to show.
func (r *Remote) watchForEnd(ctx context.Context, id string, warns bool) (ended <-chan struct{}, stop func()) {
	said := make(chan struct{})
	watching, cancel := context.WithCancel(quietly(ctx))
	var watcher sync.WaitGroup
	watcher.Go(func() {
		ctx := quietly(ctx)
		r, signOut := r.forPolling(ctx)
		defer signOut()
		countdown := view.Countdown{Session: id}
		var expiresAt time.Time // it outlasts failed polls, since the gate may work while the api does not
		for wait.For(watching, 300*time.Millisecond) {
			s, _ := r.Session(watching, id) // it is a courtesy: the gate cuts the connection with or without it
			if r.sayIfEnded(s) {
				close(said)
				return
			}
			if s.ExpiresAt != nil {
				expiresAt = *s.ExpiresAt
			}
			if warns {
				r.interject(countdown.Next(time.Now(), expiresAt, func() bool { return r.isExtensible(watching, id) }))
			}
		}
		brief, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		s, _ := r.Session(brief, id) // likewise
		r.sayIfEnded(s)
	})
	return said, func() {
		cancel()
		watcher.Wait()
	}
}

// forPolling trades an emergency key for a cookie, since each call with the key is logged as a sign-in.
func (r *Remote) forPolling(ctx context.Context) (polling *Remote, signOut func()) {
	const timeout = 2 * time.Second
	if r.Header.Get("X-Emergency-Key") == "" {
		return r, func() {}
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	cookie, err := r.KeepSignedIn(limited)
	if err != nil {
		return r, func() {}
	}
	withCookie := &client.Client{Server: r.Server, HTTP: r.HTTP, Header: http.Header{"Cookie": {cookie.Name + "=" + cookie.Value}}}
	return &Remote{Client: withCookie, Err: r.Err}, func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
		defer cancel()
		_ = withCookie.Logout(ctx) // nobody else has the cookie, and it expires by itself
	}
}

// isExtensible reports whether `breakglass extend` is worth trying. That command explains a refusal.
func (r *Remote) isExtensible(ctx context.Context, id string) bool {
	offer, err := r.ExtensionOffer(ctx, id)
	if err != nil {
		return isOutage(err) || client.Code(err) == string(refusal.Unauthenticated)
	}
	return offer.MaxMinutes > 0 || (offer.LatestExpiry != nil && time.Until(*offer.LatestExpiry) > view.WarningLead+time.Minute)
}

// interject writes a line of its own, even in a terminal that another program has put in raw mode.
func (r *Remote) interject(words string) {
	if words != "" {
		fmt.Fprintf(r.Err, "\r\nbreakglass: %s\r\n", text.Line(words, 400))
	}
}

func (r *Remote) sayIfEnded(s client.Session) bool {
	var words string
	switch s.Status {
	case string(grant.Revoked):
		words = s.RevokedBy + " revoked the grant, and its connections are closed. Reason: " + s.RevokeReason
	case string(grant.Expired):
		words = "the grant has expired, and its connections are closed"
	default:
		return false
	}
	r.interject(words)
	return true
}
