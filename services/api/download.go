package api

import (
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

const jsonLines, eventStream = "application/jsonl", "text/event-stream"

// A download is an answer that is written as it is read.
type download struct {
	name, mediaType string
	// isLive means that it has no known end, so that nothing may hold it back.
	isLive bool
	write  func(*downloadWriter) error
}

// A streamed answer is a download, or a kind of one.
type streamed interface{ asDownload() download }

func (d download) asDownload() download { return d }

func (a *api) send(c *call, d download) {
	h := c.w.Header()
	h.Set("Content-Type", d.mediaType)
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	if d.name != "" {
		h.Set("Content-Disposition", `attachment; filename="`+d.name+`"`)
	}
	if d.isLive {
		h.Set("X-Accel-Buffering", "no") // for nginx
	}
	c.w.WriteHeader(http.StatusOK)
	control := http.NewResponseController(c.w)
	_ = control.SetReadDeadline(time.Time{}) // the console's writer has none
	if err := d.write(&downloadWriter{c.w, control, time.Now().Add(time.Hour), d.isLive}); err != nil {
		switch isExpected := errors.Is(err, errWatchOver) || refusal.CodeOf(err) != ""; {
		case errors.Is(err, os.ErrDeadlineExceeded):
			a.Logger.Info("a reader was dropped, because it had stopped reading", "route", c.r.Pattern, "user", c.who.User)
		case c.Err() == nil && !isExpected:
			a.Logger.Warn("a download broke off", "route", c.r.Pattern, "error", err)
		}
		panic(http.ErrAbortHandler) // so that it cannot pass for whole
	}
}

// A downloadWriter lets a reader pause between lines, as a pager does. Within a very long line it must keep reading,
// because every other reader of such a line is waiting for it. A watcher must always keep reading.
type downloadWriter struct {
	w        io.Writer
	control  *http.ResponseController
	deadline time.Time
	isLive   bool
}

const chunkSize, chunkTime = 256 << 10, budget.MaxWait / 2

func (d *downloadWriter) Write(lines []byte) (written int, err error) {
	for chunk := range slices.Chunk(lines, chunkSize) {
		d.setDeadline(d.isLive || len(lines) >= budget.LongLine)
		n, err := d.w.Write(chunk)
		written += n
		if err != nil {
			return written, err
		}
	}
	d.setDeadline(false) // in HTTP/2 a deadline would pass even between two writes
	return written, nil
}

func (d *downloadWriter) flush() error {
	d.setDeadline(true)
	defer d.setDeadline(false)
	if err := d.control.Flush(); !errors.Is(err, http.ErrNotSupported) { // the console's writer holds nothing back
		return err
	}
	return nil
}

func (d *downloadWriter) setDeadline(isUrgent bool) {
	deadline := d.deadline
	switch {
	case isUrgent:
		deadline = time.Now().Add(chunkTime)
	case d.isLive:
		deadline = time.Time{}
	}
	_ = d.control.SetWriteDeadline(deadline) // the console's writer has none
}
