package grant

import "strings"

const (
	secretDigits = 2 * TokenSecretSize
	// fragmentDigits is the shortest part of a known secret that is masked without its prefix.
	// It is long enough that other hexadecimal output is left alone.
	fragmentDigits = 8
	// maxFragments bounds the memory that a stream full of tokens can take.
	maxFragments = 64 * secretDigits
)

// A TokenRedactor masks the secrets of tokens in a stream, with one * for each digit, so that a terminal's layout is kept.
// It sees through what a terminal puts into a long word: line breaks, control sequences, and a character that is
// printed twice. It also remembers each secret, since an editor may later redraw a part of one by itself.
// The zero value is ready.
type TokenRedactor struct {
	known map[uint32]bool
	// window holds the last digits, run counts how many have come in a row, and at has their indexes in the current output.
	window uint32
	run    int
	at     [fragmentDigits]int

	escape escapeState
	// afterSpace is set while a space may yet turn out to be a shell's way to wrap a line.
	afterSpace bool
	// last is the last character, and mayRepeat is set while a carriage return may have it printed again.
	last      byte
	mayRepeat bool
	stage     tokenStage
	// count is how many characters of the session's id have come, and then how many digits of the secret may still come.
	count int
}

type escapeState uint8

const (
	inText escapeState = iota
	afterEscape
	inControlSequence
)

// A tokenStage says how much of bg_<session>_<secret> has been seen.
type tokenStage uint8

const (
	outside tokenStage = iota
	afterG
	inSessionID
	inSecret
)

// Learn has r mask parts of a token even if they never appear with its prefix.
func (r *TokenRedactor) Learn(token string) { r.Next(token + ".") }

// Next takes the next of the stream.
func (r *TokenRedactor) Next(s string) string {
	out := []byte(s)
	for i := range r.at {
		r.at[i] = -1 // what has been given out cannot be masked any more
	}
	for i, b := range out {
		if r.isLayout(b) {
			continue
		}
		if r.afterSpace {
			r.afterSpace, r.stage, r.run, r.last = false, outside, 0, 0
		}
		if b == ' ' {
			r.afterSpace = true
			continue
		}
		r.advance(b)
		r.last, r.mayRepeat = b, false
		r.mask(out, i)
	}
	return string(out)
}

// isLayout reports whether b only moves the cursor or changes the style.
func (r *TokenRedactor) isLayout(b byte) bool {
	switch {
	case b == '\x1b':
		r.escape = afterEscape
	case r.escape == afterEscape && b == '[':
		r.escape = inControlSequence
	case r.escape == afterEscape && b >= '0', r.escape == inControlSequence && b >= '@':
		r.escape = inText
	case b == '\n':
		r.escape, r.mayRepeat = inText, false
	case r.escape != inText:
	case b == '\r':
		r.afterSpace, r.mayRepeat = false, true
	case b == '\b':
		r.afterSpace = false
		if r.stage == inSecret { // another digit may take the place of the last
			r.count = min(r.count+1, secretDigits)
		}
	default:
		return false
	}
	return true
}

// advance follows a token's prefix, in which any character may be doubled.
func (r *TokenRedactor) advance(b byte) {
	const shortestID = 26
	_, isDigit := digitOf(b)
	switch stage := r.stage; {
	case stage == inSecret && r.mayRepeat && b == r.last:
	case stage == inSecret && isDigit && r.count > 0:
		r.count--
	case stage == inSecret && b == '_' && r.count == secretDigits:
	case stage == inSessionID && b == '_' && r.count >= shortestID:
		r.stage, r.count = inSecret, secretDigits
	case (stage == afterG || stage == inSessionID) && b == '_':
		r.stage, r.count = inSessionID, 0
	case stage == inSessionID && (b >= '0' && b <= '9' || b >= 'A' && b <= 'Z'):
		r.count++
	case (r.last == 'b' || stage == afterG) && b == 'g':
		r.stage = afterG
	default:
		r.stage = outside
	}
}

// mask hides out[i] if it is a digit of a secret, and the digits before it if together they are a part of a known one.
func (r *TokenRedactor) mask(out []byte, i int) {
	digit, isDigit := digitOf(out[i])
	if !isDigit {
		r.run = 0
		return
	}
	r.at[r.run%fragmentDigits] = i
	r.window, r.run = r.window<<4|digit, r.run+1
	switch isFragment := r.run >= fragmentDigits; {
	case r.stage == inSecret:
		out[i] = '*'
		if isFragment && len(r.known) < maxFragments {
			r.remember(r.window)
		}
	case isFragment && r.known[r.window]:
		for _, at := range r.at {
			if at >= 0 {
				out[at] = '*'
			}
		}
	}
}

func (r *TokenRedactor) remember(fragment uint32) {
	if r.known == nil {
		r.known = map[uint32]bool{}
	}
	r.known[fragment] = true
}

func digitOf(b byte) (value uint32, ok bool) {
	i := strings.IndexByte("0123456789abcdef", b)
	return uint32(i), i >= 0
}
