package api

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/trail"
)

const (
	// lastWordsTime is how long after a session's end its last results and output may take to be stored.
	lastWordsTime = 3 * time.Second
	// signInCheckInterval is how often a watcher's sign-in is checked again, and keepAliveInterval how long a watch may be silent.
	signInCheckInterval, keepAliveInterval = 5 * time.Second, 15 * time.Second
)

var errWatchOver = errors.New("the session has ended")

func isLongOver(s grant.Session) bool {
	s = s.At(events.Now())
	return !s.Live() && time.Since(s.Ended.At) > lastWordsTime
}

// A watch writes to a caller only while they have the right to read.
type watch struct {
	*api
	call    *call
	session string
	to      *downloadWriter
	may     func(grant.Identity, grant.Session, time.Time) bool

	identifiedAt, wroteAt time.Time
	isFlushed             bool
}

func (a *api) watch(c *call, session string, to *downloadWriter, may func(grant.Identity, grant.Session, time.Time) bool) *watch {
	return &watch{api: a, call: c, session: session, to: to, may: may, identifiedAt: time.Now(), wroteAt: time.Now()}
}

func (w *watch) Write(b []byte) (int, error) {
	if err := w.checkRight(); err != nil {
		return 0, err
	}
	w.wroteAt, w.isFlushed = time.Now(), false
	return w.to.Write(b)
}

func (w *watch) checkRight() error {
	c := w.call
	// Each check of an emergency key would be logged as a sign-in, and the key cannot change while the process runs.
	isByKey := c.who.Method == grant.EmergencyMethod && len(c.who.Lineage) == 0
	if w.to.isLive && time.Since(w.identifiedAt) > signInCheckInterval && !isByKey {
		if err := w.admit(c, signedIn); err != nil {
			return err
		}
		w.identifiedAt = time.Now()
	}
	if w.Ledger.Person(c.who.User).Removed.Seq > c.began.Seq || !w.may(c.who, w.Ledger.Session(w.session), events.Now()) {
		return refusal.New(refusal.Forbidden, "you may no longer read this")
	}
	return w.Ledger.Damaged()
}

// idle sends what has been written, and ends the watch if it is over. After a long silence it writes keepAlive.
func (w *watch) idle(keepAlive string) error {
	if err := w.checkRight(); err != nil {
		return err
	}
	if time.Since(w.wroteAt) > keepAliveInterval {
		if _, err := io.WriteString(w, keepAlive); err != nil {
			return err
		}
	}
	if !w.isFlushed {
		w.isFlushed = true
		if err := w.to.flush(); err != nil {
			return err
		}
	}
	select {
	case <-w.Draining:
		return refusal.New(refusal.Unavailable, "this server is stopping")
	default:
	}
	if isLongOver(w.Ledger.Session(w.session)) {
		return errWatchOver
	}
	return nil
}

type liveQuery struct {
	After    *int `query:"after" doc:"The sequence to continue from. The header Last-Event-ID overrides it."`
	SkipPast bool `query:"skip_past" doc:"Begins with whatever is stored next."`
}

// An updateStream is a [download] of server-sent events, each of which holds a [client.Update].
type updateStream struct{ download }

func (a *api) live(c *call, in liveQuery) (updateStream, error) {
	s, err := a.session(c)
	if err != nil {
		return updateStream{}, err
	}
	after, err := a.liveStart(c, in)
	if err != nil {
		return updateStream{}, err
	}
	if _, err := a.takePlace(c, true); err != nil {
		return updateStream{}, err
	}
	mayRead := func(who grant.Identity, s grant.Session, _ time.Time) bool { return a.Policy.MayRead(who, s) }
	return updateStream{download{mediaType: eventStream, isLive: true, write: func(to *downloadWriter) error {
		w := a.watch(c, s.ID, to, mayRead)
		err := a.updates.Follow(c, s.ID, trail.Updates(a.Ledger, s.ID), max(after, s.Requested.Seq-1), func(u client.Update) error {
			data, _ := json.Marshal(u) // it is plain, and has no line break
			_, err := fmt.Fprintf(w, "id: %d\ndata: %s\n\n", u.Seq, data)
			return err
		}, func() error { return w.idle(": still here\n\n") })
		if errors.Is(err, errWatchOver) {
			_, err = io.WriteString(w, "event: end\ndata: {}\n\n")
		}
		return err
	}}}, nil
}

// liveStart is never beyond the end of the log, since the first watcher's position is where all of them go on from.
func (a *api) liveStart(c *call, in liveQuery) (after uint64, err error) {
	switch resumed := c.r.Header.Get("Last-Event-ID"); {
	case resumed != "":
		after, err = strconv.ParseUint(resumed, 10, 63)
		if err != nil {
			return 0, refusal.New(refusal.Malformed, "the header Last-Event-ID must be the id of an earlier event")
		}
	case in.SkipPast:
		after = grant.EndOfLog
	case in.After == nil:
	case *in.After < 0:
		return 0, refusal.Field("after", "must not be negative")
	default:
		after = uint64(*in.After)
	}
	newest, err := a.Ledger.Log.Last(c, events.Everything)
	if err != nil {
		return 0, refusal.LogDown(err)
	}
	return min(after, newest.Seq), nil
}
