package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// maxFollowed is how many recordings one `watch` follows at a time.
const maxFollowed = 8

// lookBack is how much of a recording's past is shown at least, when a watch of it starts.
const lookBack = 5 * time.Minute

// WatchRecording draws one terminal, or prints one connection's statements, as it happens.
func (r *Remote) WatchRecording(ctx context.Context, out io.Writer, session, id string) error {
	recordings, err := r.Recordings(ctx, session)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(recordings, func(rec client.Recording) bool { return strings.EqualFold(rec.ID, strings.TrimSpace(id)) })
	if i < 0 {
		return fmt.Errorf("the session has no recording %q; `breakglass watch %s` names each one as it opens", text.Line(id, 40), session)
	}
	err = r.followRecording(ctx, out, session, recordings[i], asItComes)
	if s, unread := r.Session(ctx, session); err != nil && client.Code(err) == "" && unread == nil && s.EndedAt != nil {
		r.sayf("The session has ended: %s.", view.Status(s))
		return nil
	}
	return err
}

func (r *Remote) followRecording(ctx context.Context, out io.Writer, session string, rec client.Recording, mode playMode) error {
	content, err := r.withoutTimeLimit().FollowRecording(ctx, session, rec.ID, time.Now().Add(-lookBack))
	if err != nil {
		return err
	}
	defer content.Close()
	return playContent(ctx, out, content, rec, mode)
}

// A watcher prints one session as it happens.
type watcher struct {
	*Remote
	session string
	// began is when it started. Of the uses before that, it follows only the recordings that are still open.
	began     time.Time
	mayRead   bool
	following sync.WaitGroup
	places    chan struct{}
	// followed has the id of each recording that is being followed, or has been to its end.
	followed     sync.Map
	awaitsResult map[[2]uint64]shownUse

	mu  sync.Mutex
	out io.Writer
}

// A shownUse is one that awaits its result, or the outcome of its transaction.
type shownUse struct {
	words          string
	hasTransaction bool
}

// Watch prints a session's uses until it ends. For someone who may read the recordings, it also prints what its
// terminals show, and its statements in full.
func (r *Remote) Watch(ctx context.Context, out io.Writer, id string) error {
	s, err := r.Session(ctx, id)
	if err != nil {
		return err
	}
	if s.EndedAt != nil {
		return fmt.Errorf("the session has ended (%s); see what it did with `breakglass show %s`", text.Line(view.Status(s), 100), id)
	}
	me, err := r.Me(ctx)
	if err != nil {
		return err
	}
	w := &watcher{
		Remote: r, session: id, out: out, began: time.Now(), mayRead: me.User == s.Grantee || slices.Contains(me.Permissions, "sessions.watch"),
		places: make(chan struct{}, maxFollowed), awaitsResult: map[[2]uint64]shownUse{},
	}
	r.sayf("Watching %s (%s). To end the grant, run: breakglass revoke %s --reason …", s.Grantee, text.Line(s.IncidentRef, 60), id)
	if !w.mayRead {
		r.sayf("You see each action, but not terminals or values. That requires a group in policy.watchers.")
	}
	following, stop := context.WithCancel(ctx)
	err = w.followUpdates(following)
	stop()
	w.following.Wait()
	if s, unread := r.Session(ctx, id); err == nil && unread == nil {
		r.sayf("The session has ended: %s.", view.Status(s))
	}
	return err
}

// followUpdates goes on where it was after an outage.
func (w *watcher) followUpdates(ctx context.Context) (err error) {
	if w.mayRead {
		w.followOpenRecordings(ctx, "")
	}
	for after, hasWarned := uint64(0), false; ; {
		err = nil
		for update, failure := range w.withoutTimeLimit().Live(quietly(ctx), w.session, after) {
			err = failure
			if err == nil {
				after, hasWarned = update.Seq, false
				w.show(ctx, update)
			}
		}
		if problem, ok := errors.AsType[*client.Problem](err); err == nil || (ok && problem.Status < 500) {
			return err
		}
		if !hasWarned && ctx.Err() == nil {
			hasWarned = true
			w.sayf("The server is not answering. This goes on when it is back.")
		}
		if !wait.For(ctx, time.Second) {
			return ctx.Err()
		}
	}
}

func (w *watcher) show(ctx context.Context, update client.Update) {
	for _, result := range update.Results { // they belong to earlier uses
		w.showResult(result)
	}
	for _, u := range update.Uses {
		beginsRecording := u.RecordingID != "" && events.Class(u.Class) != events.ClassFile && events.Class(u.Class) != events.ClassStatement
		if w.mayRead && beginsRecording && u.At.After(w.began) && !w.isFollowed(u.RecordingID) {
			w.followOpenRecordings(ctx, u.RecordingID)
		}
		if isInFull := w.isFollowed(u.RecordingID) && events.Class(u.Class) == events.ClassStatement; isInFull || view.IsFolded(u) {
			continue
		}
		words := strings.TrimPrefix(u.Target+": "+view.Action(u), ": ")
		if u.Outcome != string(grant.Allowed) {
			words += " → REFUSED, " + u.Outcome
		} else if u.Target != "" && len(w.awaitsResult) < 1000 {
			w.awaitsResult[[2]uint64{u.Seq, uint64(u.BatchIndex)}] = shownUse{text.Line(words, 60), view.HasTransaction(u)}
		}
		w.println(u.At.Local().Format(time.TimeOnly) + "  " + text.Line(words, 2000))
	}
}

// showResult repeats the start of its use, since other lines may have come between.
func (w *watcher) showResult(result client.UseResult) {
	ref := [2]uint64{result.Seq, uint64(result.BatchIndex)}
	use, found := w.awaitsResult[ref]
	if !found {
		return
	}
	var outcome []string
	if result.Result != "" {
		outcome = append(outcome, text.Line(result.Result, 200))
	}
	if result.TransactionOutcome != "" {
		outcome = append(outcome, view.Transaction(result.TransactionOutcome))
	}
	if !use.hasTransaction || result.TransactionOutcome != "" {
		delete(w.awaitsResult, ref)
	}
	w.println(margin + use.words + " → " + strings.Join(outcome, ", "))
}

// followOpenRecordings starts on the recording with this id, or with "" on each that has not ended.
func (w *watcher) followOpenRecordings(ctx context.Context, id string) {
	recordings, _ := w.Recordings(ctx, w.session) // the uses are still shown without them
	for _, rec := range recordings {
		if (rec.ID != id && (id != "" || rec.EndedAt != nil)) || w.isFollowed(rec.ID) {
			continue
		}
		select {
		case w.places <- struct{}{}:
		default:
			return
		}
		w.followed.Store(rec.ID, true)
		w.following.Go(func() {
			defer func() { <-w.places }()
			label := "[" + view.Destination(events.Destination{Target: rec.Target, Host: rec.Host}) + "] "
			if err := w.followRecording(ctx, &labelledLines{watcher: w, label: text.Line(label, 100) + " "}, w.session, rec, asText); err != nil && ctx.Err() == nil {
				w.followed.Delete(rec.ID) // so that its statements are shown as uses
				if s, unread := w.Session(ctx, w.session); ctx.Err() == nil && (unread != nil || s.EndedAt == nil) {
					w.sayf("%sIts content is no longer shown. To see it, run `breakglass watch` again (%v).", label, err)
				}
			}
		})
	}
}

func (w *watcher) isFollowed(recording string) bool {
	_, found := w.followed.Load(recording)
	return found
}

func (w *watcher) println(line string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	fmt.Fprintln(w.out, line)
}

// labelledLines keeps the lines of several recordings whole, and apart.
type labelledLines struct {
	*watcher
	label   string
	partial []byte
}

func (l *labelledLines) Write(b []byte) (int, error) {
	l.partial = append(l.partial, b...)
	for {
		line, rest, isWhole := bytes.Cut(l.partial, []byte("\n"))
		if !isWhole {
			return len(b), nil
		}
		if len(line) > 0 {
			l.println(l.label + string(line))
		}
		l.partial = rest
	}
}
