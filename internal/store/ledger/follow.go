package ledger

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
)

// followed leaves out the gates' batches, so that start-up and memory do not grow with past uses.
var followed = []events.Subject{events.KindSession.All(), events.KindPerson.All(), events.KindSystem.All(), events.LimitsSubject, events.TargetsSubject}

// Follows reports whether a ledger reads the messages on a subject.
func Follows(s events.Subject) bool {
	return s == events.LimitsSubject || s == events.TargetsSubject || (s.Key() != "" && slices.Contains(followed, s.Kind().All()))
}

// filters adds this process's own batches, which it reads back.
func (l *Ledger) filters() []events.Subject {
	return append(slices.Clone(followed), l.GateSubject("*"))
}

func isBatch(m events.Message) bool {
	return m.Subject.Kind() == events.KindGate && !Follows(m.Subject)
}

// Run follows the log until ctx ends, through any outage. It fails only if the log is replaced.
func (l *Ledger) Run(ctx context.Context) error {
	var newest events.Message
	bookmark := l.readBookmark()
	if err := l.replayWithRetry(ctx, &newest); err != nil || ctx.Err() != nil {
		return err
	}
	if l.checkBookmark(ctx, bookmark) != nil {
		return nil // only ctx's end stops it
	}
	var background sync.WaitGroup
	defer background.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	background.Go(func() { l.updateBookmark(ctx) })
	close(l.ready)
	for {
		if err := l.Damaged(); err != nil {
			l.logger.Error(err.Error())
		}
		// Check now, since the message to look for could be lost before the first read or write. If this fails, they check again.
		background.Go(func() { _ = l.verifySameLog(ctx) })
		err := l.follow(ctx, &newest)
		l.timesLost.Add(1)
		if ctx.Err() == nil {
			l.logger.Warn("lost the log; reconnecting", "error", err)
		}
		if err := l.awaitSameLog(ctx, newest); err != nil || ctx.Err() != nil {
			return err
		}
		if err := l.replayWithRetry(ctx, &newest); err != nil || ctx.Err() != nil {
			return err
		}
	}
}

// replayWithRetry reads the past, however many tries that takes.
func (l *Ledger) replayWithRetry(ctx context.Context, newest *events.Message) error {
	for l.replay(ctx, newest) != nil {
		if err := l.awaitSameLog(ctx, *newest); err != nil || ctx.Err() != nil {
			return err
		}
	}
	// Only now is it known that nothing before them is lost.
	for _, batch := range l.unconfirmed {
		l.confirmBatch(batch)
	}
	l.unconfirmed = nil
	return nil
}

// catchUp reads on to the present end, on every core. It counts by subject the messages that lie beyond a sequence.
func (l *Ledger) catchUp(ctx context.Context, newest *events.Message, beyond uint64) (map[events.Subject]uint64, error) {
	late := map[events.Subject]uint64{}
	for o, err := range scan.All(l.Keys, l.Log.Read(ctx, newest.Seq, l.filters()...)) {
		switch {
		case err != nil:
		case isBatch(o.Message):
			l.unconfirmed = append(l.unconfirmed, o.Message)
		default:
			err = l.process(ctx, o)
		}
		if err != nil {
			return nil, err
		}
		*newest = o.Message
		if o.Seq > beyond {
			late[o.Subject]++
		}
	}
	return late, nil
}

// process admits a message. Before an acknowledgement that ends access, a process that is running reads the log anew:
// it may still remember what the log has lost, and must from here on link and judge as those do that never saw it.
func (l *Ledger) process(ctx context.Context, o scan.Opened) error {
	acknowledged, _ := o.Event.Data.(events.DamageAcknowledged)
	var isCopy bool
	l.View(func(st *grant.State) { isCopy = acknowledged.EndsAccess && st.HasSeen(o.Event) })
	if acknowledged.EndsAccess && !isCopy && l.isReady() {
		until := l.Seq()
		f, err := l.refold(ctx, until)
		if err != nil {
			return err
		}
		// An acknowledgement that the rules skip ends nothing, and must not make this process forget a revocation.
		if f.apply(o) == nil {
			l.replace(f, func() { l.notifyFolded(o, nil) })
			return nil
		}
	}
	l.admit(o)
	return nil
}

func (l *Ledger) isReady() bool {
	select {
	case <-l.ready:
		return true
	default:
		return false
	}
}

func (l *Ledger) follow(ctx context.Context, newest *events.Message) error {
	following, restart := context.WithCancel(ctx)
	defer restart()
	// WaitForSeq may restart the consumer, but not at once: setting one up may itself be what is slow.
	defer time.AfterFunc(attemptTimeout, func() { l.restartFollowing.Store(&restart) }).Stop()
	for m, err := range l.Log.Follow(following, newest.Seq, l.filters()...) {
		switch {
		case err != nil:
			return err
		case isBatch(m):
			l.confirmBatch(m)
		default:
			if err := l.process(ctx, scan.Open(l.Keys, m)); err != nil {
				return err
			}
		}
		*newest = m
	}
	return nil
}
