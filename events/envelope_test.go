package events

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

func testKeys(t testing.TB) (*Keyring, map[Role]*Signer) {
	ring, signers := &Keyring{Installation: "test"}, map[Role]*Signer{}
	for i, role := range Roles() {
		key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, ed25519.SeedSize))
		ring.Trust(role, key.Public().(ed25519.PublicKey))
		signer, err := ring.Signer(role, key)
		if err != nil {
			t.Fatal(err)
		}
		signers[role] = signer
	}
	return ring, signers
}

func seal(t testing.TB, s *Signer, e Event) Message {
	m, err := s.Seal(e)
	if err != nil {
		t.Fatal(err)
	}
	m.Seq = 10
	return m
}

func resign(s *Signer, m Message, from, to string) Message {
	m.Body = []byte(strings.Replace(string(m.Body), from, to, 1))
	m.Signature = base64.StdEncoding.EncodeToString(ed25519.Sign(s.key, m.Body))
	return m
}

var revoked = Event{Subject: SessionSubject("S"), At: time.Unix(1, 0).UTC(), Actor: "a", Data: GrantRevoked{Reason: "é 😀 \u2028 <\n>"}}

func TestSealedBytesAreOneLineOfASCIIAndOpenUnchanged(t *testing.T) {
	ring, signers := testKeys(t)
	m := seal(t, signers[API], revoked)
	if bytes.ContainsFunc(m.Body, func(r rune) bool { return r < ' ' || r > '~' }) {
		t.Errorf("body: %s", m.Body)
	}
	e, err := ring.Open(m)
	if err != nil || !reflect.DeepEqual(e.Data, revoked.Data) || !e.At.Equal(revoked.At) {
		t.Errorf("got %+v, %v", e, err)
	}
}

func TestOpenRefuses(t *testing.T) {
	ring, signers := testKeys(t)
	api := signers[API]
	good := seal(t, api, revoked)
	edit := func(change func(*Message)) Message { m := good; change(&m); return m }
	onPerson := revoked
	onPerson.Subject = PersonSubject("a")
	for name, c := range map[string]struct {
		m    Message
		want error
	}{
		"unsigned":           {edit(func(m *Message) { m.KeyID, m.Signature = "", "" }), ErrInvalid},
		"edited":             {edit(func(m *Message) { m.Body = bytes.Replace(m.Body, []byte(`"a"`), []byte(`"b"`), 1) }), ErrInvalid},
		"moved":              {edit(func(m *Message) { m.Subject = SessionSubject("T") }), ErrInvalid},
		"unknown key":        {edit(func(m *Message) { m.KeyID = "api-0" }), ErrUnknownKey},
		"wrong role":         {seal(t, signers[Gate], revoked), ErrInvalid},
		"wrong kind":         {seal(t, api, onPerson), ErrInvalid},
		"other installation": {resign(api, good, `"test"`, `"other"`), ErrInvalid},
		"two readings":       {resign(api, good, `"actor":"a"`, `"actor":"a","actor":"b"`), ErrInvalid},
		"newer version":      {resign(api, good, `"version":1`, `"version":2`), ErrNewer},
		"newer type":         {resign(api, good, `GrantRevoked`, `GrantPaused`), ErrNewer},
		"added field":        {resign(api, good, `"reason"`, `"extra":1,"reason"`), nil},
	} {
		if _, err := ring.Open(c.m); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestReplacedKeyCountsUpToItsLastSequence(t *testing.T) {
	ring, signers := testKeys(t)
	m := seal(t, signers[API], revoked)
	for last, want := range map[uint64]error{10: nil, 9: ErrUnknownKey, 0: ErrUnknownKey} {
		ring.Keys[0].LastSeq = &last
		if _, err := ring.Open(m); !errors.Is(err, want) {
			t.Errorf("last_seq %d: got %v, want %v", last, err, want)
		}
	}
}

func TestChainSkipsACopyAndGoesOn(t *testing.T) {
	chain, first, second := Chain{}, Event{Hash: "1"}, Event{Prev: "1", Hash: "2"}
	got := []error{chain.Link(second), chain.Link(first), chain.Link(first), chain.Link(second), chain.Link(second)}
	if want := []error{ErrLink, nil, ErrLink, nil, ErrLink}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// The digest was computed outside Go, from the description in docs/reference/events.md.
func TestChallengeEncodingIsFixed(t *testing.T) {
	d := GrantRequested{
		Terms:  Terms{Grantee: "b", Scope: "org", TTLMinutes: 60, IncidentRef: "INC-7", Reason: "é", Covers: []string{"*"}, Roles: []string{"admin"}},
		StepUp: StepUp{ID: "S", Nonce: []byte{0, 255}, ExpiresAt: time.Unix(1800000000, 0)},
	}
	stepUp, intent := d.Approval("")
	if got := hex.EncodeToString(stepUp.Challenge("test", "a", intent)); got != "82cf17d39af9539b63787cd51d4e4e03b3d1a59543f725375ae728b68e937997" {
		t.Errorf("got %s", got)
	}
}

func FuzzOpen(f *testing.F) {
	ring, signers := testKeys(f)
	good := seal(f, signers[API], revoked)
	f.Add(string(good.Body))
	f.Add(`{"installation":"test","subject":"breakglass.session.S","type":"GrantRequested","version":1,"data":null}`)
	f.Fuzz(func(t *testing.T, body string) {
		m := good
		m.Body = []byte(body)
		if _, err := ring.Open(m); err == nil && body != string(good.Body) {
			t.Fatal("opened bytes that were not signed")
		}
		if e, err := ring.Open(resign(signers[API], m, "", "")); err == nil && (e.Data == nil || e.Subject != good.Subject) {
			t.Fatalf("opened as %+v", e)
		}
	})
}
