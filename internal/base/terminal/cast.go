// Package terminal writes and reads recordings of a terminal, as asciicast v2, and shows them harmlessly.
package terminal

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"
	"unicode/utf8"
)

// A Header is a recording's first line.
type Header struct {
	Version   int    `json:"version"`
	Width     int    `json:"width"`
	Height    int    `json:"height"`
	Timestamp int64  `json:"timestamp,omitzero"`
	Title     string `json:"title,omitempty"`
	Command   string `json:"command,omitempty"`
	Env       Env    `json:"env"`
}

// Env is what a player is told of the terminal.
type Env struct {
	Term string `json:"TERM,omitempty"`
}

// Line returns h as it is stored. A client may have given no size.
func (h Header) Line() []byte {
	h.Version = 2
	if h.Width == 0 || h.Height == 0 {
		h.Width, h.Height = 80, 24
	}
	line, _ := json.Marshal(h) // it is plain
	return append(line, '\n')
}

// The kinds of event.
const (
	Output = "o"
	Resize = "r"
	Marker = "m"
)

// An Event is any later line.
type Event struct {
	At         time.Duration
	Kind, Data string
}

// Line returns e as it is stored. Bytes that are not UTF-8 become U+FFFD.
func (e Event) Line() []byte {
	data, _ := json.Marshal(e.Data) // it is a string
	return fmt.Appendf(nil, "[%.6f,%q,%s]\n", e.At.Seconds(), e.Kind, data)
}

// UnmarshalJSON implements [json.Unmarshaler].
func (e *Event) UnmarshalJSON(line []byte) error {
	var (
		fields  [3]json.RawMessage
		seconds float64
	)
	if err := json.Unmarshal(line, &fields); err != nil {
		return err
	}
	err := errors.Join(json.Unmarshal(fields[0], &seconds), json.Unmarshal(fields[1], &e.Kind), json.Unmarshal(fields[2], &e.Data))
	e.At = time.Duration(seconds * float64(time.Second)).Round(time.Microsecond)
	return err
}

// Read returns a recording's header, and its events.
func Read(r io.Reader) (h Header, events iter.Seq2[Event, error], err error) {
	decoder := json.NewDecoder(r)
	err = decoder.Decode(&h)
	return h, func(yield func(Event, error) bool) {
		for {
			var e Event
			err := decoder.Decode(&e)
			if errors.Is(err, io.EOF) || !yield(e, err) || err != nil {
				return
			}
		}
	}, err
}

// A Joiner holds back the start of a character that a packet has split, until its end comes.
type Joiner struct{ held []byte }

// Whole returns what has come so far, less such a start. Give it nil at the end.
func (j *Joiner) Whole(b []byte) string {
	all := slices.Concat(j.held, b)
	end := len(all)
	for i := len(all) - 1; b != nil && i >= max(len(all)-utf8.UTFMax+1, 0); i-- {
		if utf8.RuneStart(all[i]) {
			if !utf8.FullRune(all[i:]) {
				end = i
			}
			break
		}
	}
	j.held = append([]byte(nil), all[end:]...)
	return string(all[:end])
}
