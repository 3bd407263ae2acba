package postgres

import (
	"bytes"
	"fmt"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// An idle connection holds only the small buffer. A message that fits in neither is passed on as it comes, and known by its start.
const smallBuffer, largeBuffer = 4 << 10, 128 << 10

var largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}

// These are SQLSTATEs. The second is the class of a cancelled statement and of a terminated backend.
const syntaxError, operatorIntervention = "42601", "57"

// replies is the state of the goroutine that relays them.
type replies struct {
	*conn
	// step is the one being answered, once this goroutine has needed to know.
	step *step
	// rest is how much of the current message is still to come, which is current's.
	rest    int
	current byte
	hidden  bool
	// instead is sent in place of a hidden message.
	instead []byte
}

func (s *conn) relayReplies() error {
	var (
		r      = replies{conn: s}
		small  = make([]byte, smallBuffer)
		large  *[largeBuffer]byte
		buffer = small
		held   int
	)
	for {
		n, readErr := s.server.WithoutPermit().Read(buffer[held:])
		held += n
		filled := held == len(buffer)
		if filled && large == nil {
			large = largeBuffers.Get().(*[largeBuffer]byte)
			buffer = large[:]
			copy(buffer, small)
		}
		taken, err := r.pass(buffer[:held], held == len(buffer))
		held = copy(buffer, buffer[taken:held])
		switch {
		case err != nil:
			return err
		case readErr != nil:
			return sqlrecord.ErrServerLeft
		case large != nil && held == 0 && r.step == nil:
			largeBuffers.Put(large)
			large, buffer = nil, small
		}
	}
}

// pass forwards the whole messages in b, and returns how many bytes it has dealt with. If b is all that fits, it takes the start of one too.
func (r *replies) pass(b []byte, full bool) (taken int, err error) {
	// out gathers what the client is to get, in b's own memory, so that many answers take one write.
	out, unsent := b[:0], 0
	for {
		if r.rest == 0 {
			if len(b)-taken < headerSize {
				break
			}
			h, ok := parseHeader(b[taken:])
			if !ok {
				return taken, sqlrecord.ErrOutOfStep
			}
			body := b[taken+headerSize:]
			if len(body) < h.size && (taken > 0 || !full) {
				break
			}
			if r.hidden, err = r.note(h.kind, body[:min(h.size, len(body))]); err != nil {
				return taken, err
			}
			if r.hidden {
				out, unsent = append(out, b[unsent:taken]...), taken
			}
			if r.instead != nil {
				r.writeToClient(out, false)
				r.writeToClient(r.instead, false)
				out, r.instead = b[:0], nil
			}
			taken += headerSize
			r.rest, r.current = h.size, h.kind
		}
		n := min(r.rest, len(b)-taken)
		if r.current == 'd' && r.step != nil {
			r.step.out.Add(b[taken : taken+n])
		}
		taken, r.rest = taken+n, r.rest-n
		if r.hidden {
			unsent = taken
		}
		if r.rest > 0 {
			break
		}
		if r.step != nil && len(r.step.expected) == 0 {
			out, unsent = r.endStep(append(out, b[unsent:taken]...)), taken
		}
	}
	r.writeToClient(append(out, b[unsent:taken]...), r.rest > 0)
	return taken, nil
}

// endStep lets the next steps go only once the client has been sent all the answers to those that were sent together.
// It returns what is left to send of out.
func (r *replies) endStep(out []byte) (unsent []byte) {
	st, next := r.step, r.step.next
	r.step = nil
	r.transaction.endMessage()
	r.recordResult(st)
	if st.failed {
		r.finishUnrun(next, skipped)
		next = nil
	}
	r.mu.Lock()
	r.running = next
	r.mu.Unlock()
	if next != nil {
		return out
	}
	r.writeToClient(out, false)
	close(st.last().done)
	return out[:0]
}

// note takes in one message of the server's, and reports whether it is for the relay alone.
func (r *replies) note(kind byte, body []byte) (hidden bool, err error) {
	if r.step == nil {
		r.step = r.runningStep()
		r.beginAnswer(r.step)
	}
	st := r.step
	switch {
	case kind == 'S':
		r.noteSetting(body)
		return false, nil
	case kind == 'N' && st != nil && len(st.expected) > 0 && st.expected[0].own && st.expected[0].ends('1'):
		return true, nil // the client had it when it prepared the statement
	case kind == 'N' || kind == 'A': // these come at any time
		return false, nil
	case kind == 'E':
		return r.noteError(sqlState(body)), nil
	case st == nil:
		return false, fmt.Errorf("%w: %q came unasked", sqlrecord.ErrOutOfStep, kind)
	case kind == 'D' || kind == 'd':
		return false, nil
	}
	a := st.expected[0]
	if kind == 'W' || (kind == 'G' && !st.mayCopy) || (kind == 'Z' && (!a.ends(kind) || len(body) != 1)) {
		return false, fmt.Errorf("%w: %q came out of turn", sqlrecord.ErrOutOfStep, kind)
	}
	r.noteProgress(a, kind, body)
	if a.ends(kind) {
		st.expected = st.expected[1:]
	}
	return a.own, nil
}

// beginAnswer tells the transaction of a step, once.
func (s *conn) beginAnswer(st *step) {
	if st != nil && !st.begun {
		st.begun = true
		s.transaction.begin(st.message)
	}
}

func (r *replies) noteProgress(a expectedReply, kind byte, body []byte) {
	switch st := r.step; {
	case kind == 'G':
		st.wantsRows.Store(true)
		select {
		case st.copyIn <- struct{}{}:
		default:
		}
	case kind == 'C':
		tag := string(bytes.TrimSuffix(body, []byte{0}))
		st.tags.Add(tag)
		r.transaction.complete(tag)
	case kind == 'V': // a function call has no tag
		r.transaction.complete("SELECT")
	case kind == 's':
		st.tags.Add("suspended")
		r.transaction.leaveOpen()
	case kind == '2' && !st.executes:
		r.transaction.leaveOpen()
	case kind == 'Z':
		r.transaction.ready(body[0])
	case kind == 't' && a.describes != nil:
		if described := new(pgproto3.ParameterDescription); described.Decode(body) == nil {
			a.describes.types = described.ParameterOIDs
		}
	case kind == '1' && !a.own:
		st.parsed = true
	}
}

// noteError reports whether the client is to get a refusal in the error's place.
func (r *replies) noteError(code string) (replaced bool) {
	r.transaction.fail(code)
	st := r.step
	if st == nil {
		return false
	}
	if st.refusal != nil && code == syntaxError {
		r.instead, code = errorResponse("ERROR", st.refusal), codeOf(st.refusal)
	}
	st.fail(code, r.ctx.Err() != nil)
	return r.instead != nil
}

func (s *conn) noteSetting(body []byte) {
	var status pgproto3.ParameterStatus
	if status.Decode(body) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reported.note(status.Name, status.Value)
}

// fail notes an error. The server skips the rest of the step, so only the answer to a Sync is still expected.
func (st *step) fail(code string, connectionHasEnded bool) {
	st.failed, st.status = true, events.ResultFailed
	if connectionHasEnded && strings.HasPrefix(code, operatorIntervention) {
		st.status = events.ResultCut
	}
	st.over.Store(true)
	st.tags.Add("ERROR " + code)
	last := st.expected[len(st.expected)-1:]
	st.expected = nil
	if st.synced {
		st.expected = last
	}
}

// sqlState returns an error's code alone. Its words may quote a value.
func sqlState(body []byte) string {
	for field := range bytes.SplitSeq(body, []byte{0}) {
		if len(field) == 6 && field[0] == 'C' {
			return string(field[1:])
		}
	}
	return "?????"
}
