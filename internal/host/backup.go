package host

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/forensics/backup"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/bucket"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// Sign-ins are left out, since a restore would end them anyway.
var backedUp = []broker.Bucket{broker.Passwords, broker.Lockouts}

// Backup writes the log as it stands, and the buckets, and says what it did. The service may be running.
// Damage that nobody has acknowledged makes it fail, after it has saved what is left, unless that would replace a file.
func (h *Host) Backup(ctx context.Context, to Destination, withRecordings bool, remarks io.Writer) error {
	l, err := h.Follow(ctx)
	if err != nil {
		return err
	}
	var (
		end    backup.End
		damage error
	)
	if err := to.write(func(w io.Writer) (err error) {
		var gaps events.Spans
		if end, gaps, err = h.writeBackup(ctx, w, l.Loss().CutThrough, withRecordings); err != nil {
			return err
		}
		l.View(func(st *grant.State) { gaps = st.Unacknowledged(events.DamageFound{Gaps: gaps}).Gaps })
		damage = l.Damaged()
		if damage == nil && len(gaps) > 0 {
			damage = fmt.Errorf("the log has lost the messages at sequence %v, and nobody has acknowledged that; run `breakglass doctor`", gaps)
		}
		if damage != nil && to.exists() {
			return fmt.Errorf("%s is left as it was, because it may contain the lost messages: %w", to.Path, damage)
		}
		return nil
	}); err != nil {
		return err
	}
	fmt.Fprintf(remarks, "Saved %s. The keys are not in it: keep a separate copy of keys_dir.\n", text.Plural(int(end.Messages), "message"))
	if withRecordings {
		fmt.Fprintf(remarks, "It holds %s of recordings, which may contain secrets and customers' data.\n", text.Plural(int(end.Parts), "part"))
	} else if len(h.Config.Targets) > 0 {
		fmt.Fprintln(remarks, "The recordings are not in it either; --recordings adds them.")
	}
	if damage != nil {
		return fmt.Errorf("the backup was saved, but keep the earlier backups too: %w", damage)
	}
	return nil
}

func (h *Host) writeBackup(ctx context.Context, w io.Writer, cutThrough uint64, withRecordings bool) (backup.End, events.Spans, error) {
	contents := backup.Contents{Messages: h.Log.Whole(ctx, 0), Entries: func() (entries []backup.Entry, err error) {
		for _, b := range backedUp {
			kv, err := h.Conn.EnsureBucket(ctx, b)
			if err == nil {
				err = bucket.Raw{KV: kv}.Each(ctx, func(key, value string) {
					entries = append(entries, backup.Entry{Bucket: b.Name, Key: key, Value: []byte(value)})
				})
			}
			if err != nil {
				return nil, err
			}
		}
		return entries, nil
	}}
	if withRecordings {
		contents.Parts = h.allParts(ctx)
	}
	return backup.Write(w, h.Keys.Installation, cutThrough, contents)
}

// Restore loads a backup where there is no log. What was withdrawn after the backup is missing from it,
// so it then revokes every live grant, and appends LogRestored, which voids cookies and invites.
// It can be run again after a crash.
func (h *Host) Restore(ctx context.Context, path string) (restored events.LogRestored, err error) {
	api, err := h.Signer(events.API)
	if err != nil {
		return restored, err
	}
	// The file is read once before anything is written, so that a damaged one changes nothing.
	var partBytes uint64
	header, end, err := backup.Read(path, func(r backup.Record) error {
		if r.Part != nil {
			const overhead = 512 // its subject and headers, and NATS's own
			partBytes += uint64(len(r.Part.Message().Body) + overhead)
		}
		return ctx.Err()
	})
	if err != nil {
		return restored, err
	}
	if err := h.checkKeys(header, end); err != nil {
		return restored, err
	}
	if h.Log, err = h.Conn.BeginRestore(ctx, end.Messages, end.Root, func(log *events.Log) (bool, error) { return resumable(ctx, log, path, end) }); err != nil {
		return restored, err
	}
	if err := h.load(ctx, path, partBytes); err != nil {
		return restored, fmt.Errorf("%w; see that every role is stopped, and run `breakglass restore` again: nothing is served until it has run to its end", err)
	}
	l, err := h.Follow(ctx)
	if err != nil {
		return restored, err
	}
	if _, err := l.RevokeAll(ctx, api, Actor, "the log was restored from a backup, which may lack this session's revocation", func(grant.Session) bool { return true }); err != nil {
		return restored, err
	}
	restored = events.LogRestored{BackupTakenAt: header.TakenAt, LastSeq: end.Messages, CutThrough: header.CutThrough, WithRecordings: header.WithRecordings}
	return restored, l.Append(ctx, api, events.RestoreSubject, Actor, ledger.Always(restored))
}

func (h *Host) checkKeys(header backup.Header, end backup.End) error {
	if header.Installation != h.Keys.Installation {
		return fmt.Errorf("the backup is of installation %.40q, and the keys here are of %q; put that installation's keys in keys_dir", header.Installation, h.Keys.Installation)
	}
	return h.checkRetiredBy(end.Messages, "this backup")
}

// Damaged is [ledger.Ledger.Damaged], for a command that has followed the log.
func (h *Host) Damaged() error { return h.ledger.Damaged() }

// checkRetiredBy fails if a key that was replaced is still good for sequences that are about to be used again.
func (h *Host) checkRetiredBy(seq uint64, what string) error {
	for _, key := range h.Keys.Keys {
		if key.LastSeq != nil && *key.LastSeq > seq {
			return fmt.Errorf("key %s was replaced after %s, and would be trusted again; set its last_seq in trusted.json to %d first", key.ID, what, seq)
		}
	}
	return nil
}

// resumable reports whether log holds the start of the backup and nothing else. Loading stops
// at the first message of another writer, such as a gate that was left running, so any such is at the end.
func resumable(ctx context.Context, log *events.Log, path string, end backup.End) (same bool, err error) {
	last, err := log.Last(ctx, events.Everything)
	if err != nil || last.Seq == 0 || end.Messages == 0 {
		return true, err
	}
	if last, err = log.Next(ctx, events.Everything, min(last.Seq, end.Messages)-1); err != nil {
		return false, err
	}
	_, _, err = backup.Read(path, func(r backup.Record) error {
		same = same || r.Message != nil && r.Message.Seq == last.Seq && checkpoint.Leaf(r.Message.Message()) == checkpoint.Leaf(last)
		return ctx.Err()
	})
	return same, err
}

func (h *Host) load(ctx context.Context, path string, partBytes uint64) error {
	last, err := h.Log.Last(ctx, events.Everything)
	if err != nil {
		return err
	}
	buckets := map[string]jetstream.KeyValue{}
	for _, b := range backedUp {
		if buckets[b.Name], err = h.Conn.EnsureBucket(ctx, b); err != nil {
			return err
		}
	}
	putPart, err := h.partLoader(ctx, partBytes)
	if err != nil {
		return err
	}
	_, _, err = backup.Read(path, func(r backup.Record) (err error) {
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		switch {
		case r.Message != nil && r.Message.Seq > last.Seq:
			err = h.Log.Put(ctx, r.Message.Message())
		case r.Entry != nil && buckets[r.Entry.Bucket] != nil:
			_, err = buckets[r.Entry.Bucket].Put(ctx, r.Entry.Key, r.Entry.Value)
		case r.Part != nil:
			err = putPart(ctx, r.Part.Message())
		}
		return err
	})
	return err
}
