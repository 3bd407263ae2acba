// Package events defines what the log holds and how it is kept: the event
// types, the signed and linked envelope around them, and the JetStream stream.
//
// The stored format is described in docs/reference/events.md and must stay readable for good.
package events

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/oklog/ulid/v2"
)

const (
	version = 1
	// maxBody leaves room for headers under the 1 MiB that NATS allows.
	maxBody = 1000 << 10
)

// Reasons why a reader skips a message.
var (
	// ErrInvalid marks a message that no role of this installation wrote there.
	ErrInvalid = errors.New("not a valid event")
	// ErrUnknownKey marks a message whose key this reader does not know, or no longer trusts.
	ErrUnknownKey = errors.New("signed by a key that is not trusted")
	// ErrNewer marks a properly signed event that this version cannot read.
	ErrNewer = errors.New("written by a newer version of breakglass")
	// ErrLink marks a properly signed event that does not follow its subject's last one.
	ErrLink = errors.New("does not link to the previous event of its subject")
)

// A Message is what the stream stores, before anyone has checked it.
type Message struct {
	Seq       uint64
	Subject   Subject
	KeyID     string
	Signature string // base64
	Body      []byte // the signed bytes
}

// Hash is the value by which the next event on the subject links to m.
func (m Message) Hash() string {
	sum := sha256.Sum256(m.Body)
	return hex.EncodeToString(sum[:])
}

// An Event is a message whose signature and author have been checked.
type Event struct {
	Seq     uint64
	ID      string
	Subject Subject
	At      time.Time
	Actor   string
	Prev    string
	Hash    string
	Data    Data
}

// An envelope is written in one pass with its Data, and read with that left raw until its type is known.
type envelope[D any] struct {
	ID           string    `json:"id"`
	Installation string    `json:"installation"`
	Subject      Subject   `json:"subject"`
	Type         string    `json:"type"`
	Version      int       `json:"version"`
	At           time.Time `json:"at"`
	Actor        string    `json:"actor"`
	Prev         string    `json:"prev"`
	Data         D         `json:"data"`
}

// Now returns the time as events carry it: in UTC, and no finer than Postgres keeps it.
func Now() time.Time { return time.Now().UTC().Truncate(time.Microsecond) }

// Seal signs e under a fresh id. It reads e's Subject, At, Actor, Prev and Data.
func (s *Signer) Seal(e Event) (Message, error) {
	body, err := json.Marshal(envelope[Data]{
		ID: ulid.Make().String(), Installation: s.installation, Subject: e.Subject,
		Type: TypeOf(e.Data), Version: version, At: e.At, Actor: e.Actor, Prev: e.Prev, Data: e.Data,
	})
	if err != nil {
		return Message{}, fmt.Errorf("encode %s: %w", TypeOf(e.Data), err)
	}
	body = escapeNonASCII(body)
	if len(body) > maxBody {
		return Message{}, fmt.Errorf("%s takes %d bytes; an event may take %d", TypeOf(e.Data), len(body), maxBody)
	}
	signature := base64.StdEncoding.EncodeToString(ed25519.Sign(s.key, body))
	return Message{Subject: e.Subject, KeyID: s.id, Signature: signature, Body: body}, nil
}

// escapeNonASCII lets the signed bytes survive any editor, shell or code page
// that an export passes through.
func escapeNonASCII(body []byte) []byte {
	if !slices.ContainsFunc(body, func(b byte) bool { return b >= utf8.RuneSelf }) {
		return body
	}
	out := make([]byte, 0, 2*len(body))
	for _, r := range string(body) {
		if r < utf8.RuneSelf {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// Open checks m's signature, and that its key may write this type on this subject.
// It leaves the link to a [Chain], so that messages can be opened in parallel.
//
// With ErrNewer, the event is complete except for its Data.
func (k *Keyring) Open(m Message) (Event, error) {
	role, err := k.authenticate(m)
	if err != nil {
		return Event{}, err
	}
	var env envelope[jsontext.Value]
	if err := json.Unmarshal(m.Body, &env); err != nil {
		return Event{}, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	switch {
	case env.Installation != k.Installation:
		return Event{}, fmt.Errorf("%w: it belongs to installation %q", ErrInvalid, env.Installation)
	case env.Subject != m.Subject:
		return Event{}, fmt.Errorf("%w: it was signed for subject %q", ErrInvalid, env.Subject)
	case env.Version < 1:
		return Event{}, fmt.Errorf("%w: it has no version", ErrInvalid)
	}
	e := Event{Seq: m.Seq, ID: env.ID, Subject: m.Subject, At: env.At, Actor: env.Actor, Prev: env.Prev, Hash: m.Hash()}
	spec, known := catalogue[env.Type]
	if known && !spec.allows(role, m.Subject) {
		return Event{}, fmt.Errorf("%w: the %s role may not write %s here", ErrInvalid, role, env.Type)
	}
	if !known || env.Version > version {
		return e, fmt.Errorf("%w: %q, version %d", ErrNewer, env.Type, env.Version)
	}
	if e.Data, err = spec.decode(env.Data); err != nil {
		return Event{}, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if d, ok := e.Data.(KeyReplaced); ok && (d.Role != role || d.KeyID != m.KeyID) {
		return Event{}, fmt.Errorf("%w: a key may announce only itself", ErrInvalid)
	}
	return e, nil
}

func (k *Keyring) authenticate(m Message) (Role, error) {
	signature, err := base64.StdEncoding.Strict().DecodeString(m.Signature)
	if err != nil || len(signature) != ed25519.SignatureSize || m.KeyID == "" {
		return "", fmt.Errorf("%w: it is not signed", ErrInvalid)
	}
	i := slices.IndexFunc(k.Keys, func(key TrustedKey) bool { return key.ID == m.KeyID })
	if i < 0 {
		return "", fmt.Errorf("%w: %.64q", ErrUnknownKey, m.KeyID)
	}
	key := k.Keys[i]
	if !ed25519.Verify(key.PublicKey, m.Body, signature) {
		return "", fmt.Errorf("%w: its signature does not match its content", ErrInvalid)
	}
	signedAt := m.Seq
	if strings.HasPrefix(string(m.Subject), string(sealSubjects)) {
		signedAt-- // a seal stands one past the end of the log that it closes
	}
	if key.LastSeq != nil && signedAt > *key.LastSeq {
		return "", fmt.Errorf("%w: %s was replaced at sequence %d", ErrUnknownKey, key.ID, *key.LastSeq)
	}
	return key.Role, nil
}

// A Chain holds the hash of each subject's last valid event.
type Chain map[Subject]string

// Link makes e the head of its subject, or returns ErrLink.
// A copy of an old event fails here, since its predecessor has a successor already.
func (c Chain) Link(e Event) error {
	if e.Prev != c[e.Subject] {
		return ErrLink
	}
	c[e.Subject] = e.Hash
	return nil
}

// Admit completes [Keyring.Open], whose results it takes, by checking the link.
// An event of a newer version is linked too, so that its subject stays readable.
func (c Chain) Admit(e Event, opened error) error {
	if opened != nil && !errors.Is(opened, ErrNewer) {
		return opened
	}
	if err := c.Link(e); err != nil {
		return err
	}
	return opened
}
