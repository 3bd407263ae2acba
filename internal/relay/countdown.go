package relay

import (
	"sync/atomic"
	"time"

	"github.com/breakglass/breakglass/internal/view"
)

// WarnBeforeEnd calls tell with a warning shortly before the grant ends, and with a notice if the grant is then
// extended. If tell reports that it could not pass the words on, it is called again a second later.
// That goes on until stop is called, or the connection ends.
func (c *Conn) WarnBeforeEnd(tell func(words string) (told bool)) (stop func()) {
	var (
		countdown = view.Countdown{Session: c.Session}
		isStopped atomic.Bool
		look      func()
	)
	look = func() {
		if isStopped.Load() || c.ctx.Err() != nil {
			return
		}
		s, before := c.listener.Gate.Grant(c.TokenRef), countdown
		words := countdown.Next(time.Now(), s.ExpiresAt, func() bool { return s.LatestExpiry().Sub(s.ExpiresAt) >= time.Minute })
		if words != "" && !tell(words) {
			countdown = before
		}
		// The expiry can move either way, so even a distant one is looked at again.
		time.AfterFunc(min(max(time.Until(s.ExpiresAt)-view.WarningLead, time.Second), KeepAliveInterval), c.Guard(look))
	}
	// A client that is done within a second needs no warning.
	time.AfterFunc(time.Second, c.Guard(look))
	return func() { isStopped.Store(true) }
}
