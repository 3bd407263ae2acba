package ledger

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"
	"golang.org/x/time/rate"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
)

const (
	// attemptTimeout bounds one round trip, so that a dead NATS node costs an attempt, not the call.
	attemptTimeout = 2 * time.Second
	// callTimeout bounds a whole Sync or Append, with its retries.
	callTimeout = 8 * time.Second
	retryPause  = 100 * time.Millisecond
)

// A Cluster is what the ledger must know of NATS, beyond the stream itself, before it can believe a read.
type Cluster interface {
	// Lease returns until when a read may be believed. A leader that has been replaced could hide a revocation.
	Lease(context.Context) (time.Time, error)
	// Reconnects changes whenever another node may be answering. A lease holds only for the node that gave it.
	Reconnects() uint64
	// WaitOutLeases returns once no read that misses the message at seq can be believed.
	WaitOutLeases(ctx context.Context, seq uint64) error
	// CheckRestore fails while someone else's restore of the log is unfinished.
	CheckRestore(context.Context) error
	// EmbeddedFailure fails once this process's own NATS server has stopped storing. No retry can succeed after that.
	EmbeddedFailure() error
}

// A Ledger is safe for concurrent use.
type Ledger struct {
	Log  *events.Log
	Keys *events.Keyring

	cluster  Cluster
	bookmark Bookmark
	logger   *slog.Logger
	store    appender
	ready    chan struct{}
	// processID names this ledger among the gates' subjects.
	processID        string
	restartFollowing atomic.Pointer[context.CancelFunc]
	inFlight         sync.Map // of *batchInFlight, by subject

	restoreWarning rate.Sometimes
	refused        atomic.Pointer[refusedWrites]

	// lastBatch is the newest of this process's own that it has read back.
	lastBatch atomic.Pointer[events.Message]
	// unconfirmed are those that Run has read while it was catching up.
	unconfirmed []events.Message
	// timesLost counts how often Run had to rejoin the log. Each time, and each new connection, calls for verifySameLog.
	timesLost, reconnectsWhenVerified atomic.Uint64
	// damage is set while the state cannot be trusted. It changes only under mu.
	damage atomic.Pointer[events.DamageFound]

	mu sync.RWMutex
	*fold
	loss        Loss
	writers     map[events.Subject]*writer
	reconcilers map[*reconciler]bool
	changed     chan struct{}
}

// New returns a ledger that is empty until [Ledger.Run] has caught up.
func New(log *events.Log, keys *events.Keyring, cluster Cluster, bookmark Bookmark, logger *slog.Logger) *Ledger {
	return &Ledger{
		Log: log, Keys: keys, cluster: cluster, bookmark: bookmark, logger: logger, store: log,
		ready: make(chan struct{}), processID: ulid.Make().String(),
		restoreWarning: rate.Sometimes{Interval: time.Minute}, fold: newFold(), writers: map[events.Subject]*writer{},
		reconcilers: map[*reconciler]bool{}, changed: make(chan struct{}),
	}
}

// SyncAll is [Ledger.Sync] for every subject that the ledger follows.
func (l *Ledger) SyncAll(ctx context.Context) error { return l.Sync(ctx, followed...) }

func (l *Ledger) admit(o scan.Opened) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.notifyFolded(o, l.apply(o))
}

// notifyFolded tells whoever waits for the message that was just folded, or skipped with err. The caller holds mu.
func (l *Ledger) notifyFolded(o scan.Opened, err error) {
	m := o.Message
	if l.skipped[m.Seq] {
		l.logger.Warn("skipped a message in the log", "seq", m.Seq, "subject", m.Subject, "error", err)
	}
	if acknowledged, _ := o.Event.Data.(events.DamageAcknowledged); err == nil && acknowledged.CutThrough != 0 {
		l.loss.CutThrough = 0
	}
	if w := l.writers[m.Subject]; w != nil && w.landed == nil && w.sentHashes[m.Hash()] {
		w.landed = &landing{skipped: err, endedAccess: l.state.EndedAccess()}
	}
	for r := range l.reconcilers {
		r.mark(m.Subject)
		for _, other := range l.state.Affected() {
			r.mark(other)
		}
	}
	l.notifyChanged()
}

// notifyChanged ends a change of the state. The caller holds mu.
func (l *Ledger) notifyChanged() {
	damage := l.loss.damage(l.state)
	if before := l.damage.Swap(damage); (before == nil) != (damage == nil) {
		l.replanAll()
	}
	close(l.changed)
	l.changed = make(chan struct{})
}

// Ready is closed once the ledger has caught up with the log for the first time.
func (l *Ledger) Ready() <-chan struct{} { return l.ready }

// Seq returns the sequence of the last message that the ledger has folded.
func (l *Ledger) Seq() uint64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.position
}

// Position is [Ledger.Seq] for what is kept beyond this process.
func (l *Ledger) Position() grant.Position {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return grant.Position{Seq: l.position, Era: l.state.Era()}
}

// Skipped returns how many messages were not valid events, or were against the rules.
func (l *Ledger) Skipped() int {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return len(l.skipped)
}

// IsValid reports whether m is a valid event that the rules did not ignore.
// Of a gate's batch, which the ledger does not read, it checks only the signature.
func (l *Ledger) IsValid(ctx context.Context, m events.Message) (bool, error) {
	if !Follows(m.Subject) || m.IsPlaceholder() {
		_, err := l.Keys.Open(m)
		return err == nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	if err := l.WaitForSeq(ctx, m.Seq); err != nil {
		return false, refusal.LogDown(err)
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return !l.skipped[m.Seq], nil
}

// View lets read see the state, and returns a channel that is closed when it next changes.
// read must be quick, and must not call the ledger.
func (l *Ledger) View(read func(*grant.State)) <-chan struct{} {
	l.mu.RLock()
	defer l.mu.RUnlock()
	read(l.state)
	return l.changed
}

// Session returns a session as far as the ledger has read.
func (l *Ledger) Session(id string) (s grant.Session) {
	l.View(func(st *grant.State) { s = st.Session(id) })
	return s
}

// TrustedSession is [Ledger.Session] for deciding on access. It fails while the log is damaged.
func (l *Ledger) TrustedSession(id string) (s grant.Session, err error) {
	l.View(func(st *grant.State) {
		err = l.Damaged()
		if err == nil {
			s = st.Session(id)
		}
	})
	return s, err
}

// Person returns a person as far as the ledger has read.
func (l *Ledger) Person(name string) (p grant.Person) {
	l.View(func(st *grant.State) { p = st.Person(name) })
	return p
}

// Ask returns an ask as it stands now, as far as the ledger has read.
func (l *Ledger) Ask(id string) (a grant.Ask) {
	l.View(func(st *grant.State) { a = st.Ask(id, events.Now()) })
	return a
}

// Await returns once done holds, or with ctx's error. done is called as by [Ledger.View].
func (l *Ledger) Await(ctx context.Context, done func(*grant.State) bool) error {
	for {
		var ok bool
		changed := l.View(func(st *grant.State) { ok = done(st) })
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// WaitForSeq returns once the ledger has read seq, which must lie on a subject that it follows.
func (l *Ledger) WaitForSeq(ctx context.Context, seq uint64) error {
	began, before := time.Now(), l.Seq()
	err := l.Await(ctx, func(*grant.State) bool { return l.position >= seq })
	// If the newest delivery was lost, no later one shows the gap: only this wait does.
	if err != nil && time.Since(began) > time.Second && l.Seq() == before {
		if restart := l.restartFollowing.Swap(nil); restart != nil {
			(*restart)()
		}
	}
	return err
}

// Sync returns once the ledger has read all that had been acknowledged on these subjects when it was called.
//
// While NATS is there it keeps trying for the length of an election, since a slow answer beats a refusal.
func (l *Ledger) Sync(ctx context.Context, subjects ...events.Subject) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for began := time.Now(); len(subjects) > 0; {
		err := l.syncOnce(ctx, subjects[0])
		if err == nil {
			subjects = subjects[1:]
			continue
		}
		natsIsAway := !l.Log.Connected() && time.Since(began) > time.Second
		if natsIsAway || !l.pauseToRetry(ctx, retryPause) {
			return l.unavailable(err)
		}
	}
	return nil
}

func (l *Ledger) syncOnce(ctx context.Context, subject events.Subject) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	last, err := l.last(ctx, subject)
	if err == nil {
		err = l.verifySameLog(ctx) // afterwards, since the read may have waited out a break
	}
	if err != nil {
		return err
	}
	return l.WaitForSeq(ctx, last.Seq)
}

func (l *Ledger) last(ctx context.Context, subject events.Subject) (events.Message, error) {
	reconnects := l.cluster.Reconnects()
	until, err := l.cluster.Lease(ctx)
	if err != nil {
		return events.Message{}, err
	}
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	m, err := l.Log.Last(ctx, subject)
	if err == nil && l.cluster.Reconnects() != reconnects {
		return events.Message{}, errors.New("the NATS node changed during the read")
	}
	return m, err
}
