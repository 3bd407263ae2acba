package ledger

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Bookmark is a file that says how far the log has been read. After a crash NATS cuts its newest block
// at a bad record, and uses those sequences again, so nothing in the log itself shows that loss.
type Bookmark struct {
	// Dir holds the file. If there is no such folder, there is no bookmark.
	Dir string
	// Update has the ledger write the file too.
	Update bool
}

type savedBookmark struct {
	Installation string    `json:"installation"`
	Seq          uint64    `json:"seq"`
	Hash         string    `json:"hash"`
	At           time.Time `json:"at"`
}

func (b Bookmark) path() string { return filepath.Join(b.Dir, "bookmark.json") }

func (b Bookmark) hasFolder() bool {
	info, err := os.Stat(b.Dir)
	return err == nil && info.IsDir()
}

func (l *Ledger) readBookmark() (p savedBookmark) {
	if !l.bookmark.hasFolder() {
		return savedBookmark{}
	}
	content, err := os.ReadFile(l.bookmark.path())
	if err == nil {
		err = json.Unmarshal(content, &p)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.logger.Warn("the bookmark cannot be read, so a loss at the log's end would not be noticed", "error", err)
	}
	if err != nil || p.Installation != l.Keys.Installation {
		return savedBookmark{}
	}
	return p
}

// checkBookmark marks the ledger as damaged if the log no longer reaches p.
func (l *Ledger) checkBookmark(ctx context.Context, p savedBookmark) error {
	var answered bool
	l.View(func(st *grant.State) { answered = st.TruncationResolvedSince(p.At) || st.Gaps().Meets(p.Seq, p.Seq) })
	if p.Seq == 0 || answered {
		return nil
	}
	held, err := l.containsMessage(ctx, p.Seq, p.Hash)
	if err != nil || held || l.isGap(ctx, p.Seq) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.loss.CutThrough = p.Seq
	l.notifyChanged()
	return nil
}

// isGap reports whether the log still reaches seq, and has lost only the message there. measureLoss finds such a loss.
func (l *Ledger) isGap(ctx context.Context, seq uint64) bool {
	census, uncounted := l.Log.Census(ctx, "")
	m, unread := l.Log.Next(ctx, events.Everything, seq-1)
	return uncounted == nil && unread == nil && census.LastSeq >= seq && m.Seq != seq
}

// ReachesBookmark reports whether the log still holds the bookmarked message. It does not need [Ledger.Run].
// If it is false, only running the ledger can tell whether the loss has been acknowledged.
func (l *Ledger) ReachesBookmark(ctx context.Context) bool {
	p := l.readBookmark()
	if p.Seq == 0 {
		return true
	}
	m, err := l.Log.Next(ctx, events.Everything, p.Seq-1)
	return err == nil && m.Seq == p.Seq && m.Hash() == p.Hash
}

// updateBookmark writes the bookmark after each event, once a second while there are uses, and when ctx ends.
// A bookmark that shows a loss is not overwritten.
func (l *Ledger) updateBookmark(ctx context.Context) {
	const pause = 100 * time.Millisecond // so that its syncs do not slow the log's
	if !l.bookmark.Update || !l.bookmark.hasFolder() {
		return
	}
	var written uint64
	for warned := false; ; wait.For(ctx, pause) {
		ending := ctx.Err() != nil
		l.mu.RLock()
		newest, cut, changed := l.newestRead(), l.loss.CutThrough != 0, l.changed
		l.mu.RUnlock()
		if newest.Seq != written && !cut {
			written = newest.Seq
			err := l.writeBookmark(newest)
			if err != nil && !warned {
				l.logger.Warn("the bookmark cannot be written, so a loss at the log's end would not be noticed", "error", err)
			}
			warned = err != nil
		}
		if ending {
			return
		}
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

func (l *Ledger) writeBookmark(m events.Message) error {
	content, err := json.Marshal(savedBookmark{l.Keys.Installation, m.Seq, m.Hash(), events.Now()})
	if err != nil {
		return err
	}
	return disk.WriteFile(l.bookmark.path(), content, 0o600)
}
