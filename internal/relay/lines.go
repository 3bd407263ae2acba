package relay

import (
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"sync"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// Line returns l, dated now, as a recording holds it.
func Line(l client.RecordedLine) []byte {
	l.At = events.Now()
	encoded, _ := json.Marshal(&l, jsontext.AllowInvalidUTF8(true)) // nothing else in it can fail
	return append(encoded, '\n')
}

// A StreamDigest stands for bytes that are not kept. It is safe for concurrent use.
type StreamDigest struct {
	mu    sync.Mutex
	bytes uint64
	sum   hash.Hash
}

// Add counts the next bytes.
func (t *StreamDigest) Add(b []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sum == nil {
		t.sum = sha256.New()
	}
	t.sum.Write(b)
	t.bytes += uint64(len(b))
}

// Bytes returns how many there have been.
func (t *StreamDigest) Bytes() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.bytes
}

// AppendTo adds their size and hash to a list, if there were any.
func (t *StreamDigest) AppendTo(copied []client.Copied, direction string) []client.Copied {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sum == nil {
		return copied
	}
	return append(copied, client.Copied{Direction: direction, Bytes: t.bytes, SHA256: hex.EncodeToString(t.sum.Sum(nil))})
}

// TextLine returns a line that holds content, less any token, as text if it is that.
func TextLine(kind, content string) client.RecordedLine {
	content = grant.WithoutTokens(content)
	if utf8.ValidString(content) {
		return client.RecordedLine{Type: kind, Text: content}
	}
	return client.RecordedLine{Type: kind, Raw: []byte(content)}
}
