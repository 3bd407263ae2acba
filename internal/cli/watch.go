package cli

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// watch says when the grant ends: a client that sits at its prompt is not reading, and would learn of it only at its next statement.
// stop looks a last time, since a client that was cut off may exit at once, with only a network error to show.
func (r *Remote) watch(ctx context.Context, id string) (ended <-chan struct{}, stop func()) {
	said := make(chan struct{})
	watching, cancel := context.WithCancel(quietly(ctx))
	var watcher sync.WaitGroup
	watcher.Go(func() {
		ctx := quietly(ctx)
		r, signOut := r.forPolling(ctx)
		defer signOut()
		for wait.For(watching, 300*time.Millisecond) {
			if r.sayIfEnded(watching, id) {
				close(said)
				return
			}
		}
		brief, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		r.sayIfEnded(brief, id)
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

func (r *Remote) sayIfEnded(ctx context.Context, id string) bool {
	s, _ := r.Session(ctx, id) // it is a courtesy: the gate cuts the connection with or without it
	var words string
	switch s.Status {
	case string(grant.Revoked):
		words = s.RevokedBy + " revoked it: " + s.RevokeReason
	case string(grant.Expired):
		words = "it expired"
	default:
		return false
	}
	fmt.Fprintf(r.Err, "\r\nbreakglass: the grant has ended, and its connections with it; %s\r\n", text.Line(words, 300))
	return true
}
