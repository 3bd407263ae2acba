package gate

import (
	"context"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// A firstUse is a destination, and the address from which a grant used it.
type firstUse struct {
	events.Destination
	clientIP string
}

// isFirst reports whether this process has not yet seen the session make such a use.
func (q *quota) isFirst(use firstUse) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	// Each of the two has its own limit, so that many destinations cannot hide a new address.
	isNew := addWithin(&q.destinations, use.Destination, grant.MaxDestinations)
	return addWithin(&q.clientIPs, use.clientIP, grant.MaxClientIPs) || isNew
}

func addWithin[T comparable](set *map[T]bool, item T, limit int) (added bool) {
	if (*set)[item] || len(*set) >= limit {
		return false
	}
	if *set == nil {
		*set = map[T]bool{}
	}
	(*set)[item] = true
	return true
}

// firstUses are queued, and reported in the background, so that they never hold up a connection.
type firstUses struct {
	wake chan struct{}

	mu        sync.Mutex
	bySession map[string][]firstUse
}

func newFirstUses() *firstUses {
	return &firstUses{wake: make(chan struct{}, 1), bySession: map[string][]firstUse{}}
}

func (f *firstUses) add(session string, uses ...firstUse) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.bySession[session] = append(f.bySession[session], uses...)
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *firstUses) take() map[string][]firstUse {
	f.mu.Lock()
	defer f.mu.Unlock()
	all := f.bySession
	f.bySession = map[string][]firstUse{}
	return all
}

// noteUse is called for each use that is allowed.
func (g *gate) noteUse(s grant.Session, use events.Use, quota *quota) {
	first := firstUse{events.Destination{Target: use.Target, Host: use.Host}, use.ClientIP}
	if (use.Target != "" || s.TracksAllUses()) && quota.isFirst(first) {
		g.firstUses.add(s.ID, first)
	}
}

// keepReportingFirstUses pauses after each report, so that a script which reaches many hosts makes few events.
func (g *gate) keepReportingFirstUses(ctx context.Context) {
	for running := true; running; {
		select {
		case <-g.firstUses.wake:
		case <-ctx.Done():
		}
		running = ctx.Err() == nil
		g.reportFirstUses(ctx)
		wait.For(ctx, time.Second/2)
	}
}

// reportFirstUses keeps those that the log does not take.
func (g *gate) reportFirstUses(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), logTimeout)
	defer cancel()
	for session, uses := range g.firstUses.take() {
		seen := events.FirstUsed{Session: session}
		for _, use := range uses {
			if use.Destination != (events.Destination{}) {
				seen.Destinations = append(seen.Destinations, use.Destination)
			}
			seen.ClientIPs = append(seen.ClientIPs, use.clientIP)
		}
		isStored := g.report(ctx, func(st *grant.State) events.Data {
			if news, found := st.Session(session).Reach.NewIn(seen); found {
				return news
			}
			return nil
		})
		if !isStored {
			g.firstUses.add(session, uses...)
		}
	}
}
