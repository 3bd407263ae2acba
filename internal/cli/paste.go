package cli

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/muesli/cancelreader"
	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

const pasteAgain = "That is not the whole result from the page. Paste it again:"

type paste struct {
	line string
	err  error
}

// awaitPaste leaves its reading to the next call if ctx ends first, since a read cannot be taken back.
func (r *Remote) awaitPaste(ctx context.Context, whole func(string) bool) (string, error) {
	for {
		if r.pasting == nil {
			r.pasting = make(chan paste, 1)
			go func(to chan<- paste) {
				line, err := readLine(r.In)
				to <- paste{line, err}
			}(r.pasting)
		}
		select {
		case <-ctx.Done():
			return "", context.Cause(ctx)
		case p := <-r.pasting:
			r.pasting = nil
			if p.err != nil || whole(p.line) {
				return p.line, p.err
			}
			r.sayf(pasteAgain)
		}
	}
}

// listenForPaste reads a result from the terminal while the browser may still bring it. After stop it reads no more,
// so that the program which runs next gets all of its input.
func (r *Remote) listenForPaste(whole func(string) bool) (pasted <-chan string, stop func()) {
	reader, release, err := r.openTerminal()
	if err != nil {
		r.sayf("If the browser cannot reach this command, run it again with --no-browser.")
		return nil, func() {}
	}
	r.sayf("If the page shows a result and nothing happens here, paste it and press Enter:")
	results, stopped := make(chan string, 1), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			line, err := readLine(reader)
			switch {
			case err != nil:
				return
			case whole(line):
				results <- line
				return
			}
			r.sayf(pasteAgain)
		}
	}()
	return results, func() {
		if reader.Cancel() {
			<-stopped
		}
		release()
	}
}

// openTerminal never returns a pipe or a file, whose content is meant for someone else.
func (r *Remote) openTerminal() (reader cancelreader.CancelReader, release func(), err error) {
	tty, isFile := r.In.(*os.File)
	closeTTY := func() error { return nil }
	if !isFile || !term.IsTerminal(int(tty.Fd())) {
		tty, err = os.Open("/dev/tty")
		if err != nil {
			return nil, nil, err
		}
		closeTTY = tty.Close
	}
	// A job in the background would be stopped if it read.
	if group, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP); err == nil && group != unix.Getpgrp() {
		return nil, nil, errors.Join(errors.New("the command runs in the background"), closeTTY())
	}
	reader, err = cancelreader.NewReader(tty)
	if err != nil {
		return nil, nil, errors.Join(err, closeTTY())
	}
	return reader, func() { _ = errors.Join(reader.Close(), closeTTY()) }, nil // both were only read
}

// readLine reads the first line that is not blank, and no further, so that the rest is left for a command that exec runs.
func readLine(in io.Reader) (string, error) {
	var line []byte
	for b := make([]byte, 1); len(line) < 64<<10; line = append(line, b[0]) {
		_, err := io.ReadFull(in, b)
		if pasted := strings.TrimSpace(string(line)); (err != nil || b[0] == '\n') && pasted != "" {
			return pasted, nil
		}
		if err != nil {
			return "", errors.New("nothing was pasted")
		}
	}
	return "", errors.New("what was pasted is too long to be the result")
}
