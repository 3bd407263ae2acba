package api

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// readingsPerMinute bounds what one reader can put into the log.
const readingsPerMinute = 60

// listed returns no store if there is none.
func (a *api) listed(c *call, session string) (*recording.Store, []recording.Listed, error) {
	store, err := recording.Find(c, a.Conn)
	if errors.Is(err, broker.ErrNoRecordings) {
		return nil, nil, nil
	}
	var found []recording.Listed
	if err == nil {
		found, err = store.List(c, a.Ledger.Keys, session)
	}
	if err != nil {
		return nil, nil, refusal.Down("the stream of recordings (NATS)", err)
	}
	return store, found, nil
}

func (a *api) recordings(c *call, _ nothing) (list client.RecordingList, err error) {
	s, err := a.session(c)
	if err != nil {
		return list, err
	}
	list.Recordings, err = a.recordingsOf(c, s.ID)
	return list, err
}

func (a *api) recordingsOf(c *call, session string) (recordings []client.Recording, err error) {
	_, found, err := a.listed(c, session)
	for _, r := range found {
		recordings = append(recordings, r.Recording)
	}
	return recordings, err
}

type recordingQuery struct {
	Follow bool      `query:"follow" doc:"Goes on as the recording grows, until it ends."`
	From   time.Time `query:"from" doc:"Gives the first line, and then goes on from shortly before this time."`
}

var errNoRecordings = refusal.New(refusal.Forbidden,
	"a recording may contain secrets, so only the grantee and the reviewers may read it, and policy.watchers while the grant is active")

func (a *api) recording(c *call, in recordingQuery) (download, error) {
	s, err := a.session(c)
	if err != nil {
		return download{}, err
	}
	if !a.Policy.MayReadRecordings(c.who, s, events.Now()) {
		return download{}, errNoRecordings
	}
	store, found, err := a.listed(c, s.ID)
	if err != nil {
		return download{}, err
	}
	id, _ := grant.SessionID(c.r.PathValue("recording")) // both are ULIDs
	i := slices.IndexFunc(found, func(r recording.Listed) bool { return r.ID == id })
	if i < 0 {
		return download{}, refusal.New(refusal.NotFound, "the session has no recording with that id; it may have aged out, or been dropped")
	}
	if err := cmp.Or(a.readings.admit(c), a.Space.Check()); err != nil {
		return download{}, err
	}
	isWatch := in.Follow && found[i].EndedAt == nil && !isLongOver(s)
	longLine, err := a.takePlace(c, isWatch)
	if err != nil {
		return download{}, err
	}
	if err := a.append(c, events.SessionSubject(s.ID), ledger.Always(events.RecordingRead{Recording: id, Watch: isWatch, Caller: a.caller(c)})); err != nil {
		return download{}, err
	}
	wanted, err := store.Seek(c, a.Ledger.Keys, found[i], in.From)
	if err != nil {
		return download{}, refusal.Down("the stream of recordings (NATS)", err)
	}
	d := download{name: s.ID + "-" + found[i].FileName(), mediaType: jsonLines, isLive: isWatch}
	if found[i].Terminal {
		d.mediaType = "application/x-asciicast"
	}
	d.write = func(to *downloadWriter) error {
		w := a.watch(c, s.ID, to, a.Policy.MayReadRecordings)
		if !isWatch {
			return store.Copy(c, w, a.Ledger.Keys, wanted, longLine)
		}
		return a.followers.Follow(c, store, w, wanted, longLine, func() error { return w.idle("\n") })
	}
	return d, nil
}

// takePlace counts the caller among the readers or the watchers, until the answer has ended.
func (a *api) takePlace(c *call, isWatch bool) (longLine *budget.Holding, err error) {
	place, longLine := a.Budget.ForReader(c.who.User)
	if isWatch {
		place, longLine = a.Budget.ForWatcher(c.who.User)
	}
	if err := place.Reserve(c, 1); err != nil {
		return nil, err
	}
	context.AfterFunc(c, func() { place.Set(0) })
	return longLine, nil
}
