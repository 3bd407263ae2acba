package events

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// A Subject names one chain of events in the stream.
type Subject string

// A Kind is a family of subjects.
type Kind string

// The kinds of subject.
const (
	KindSession Kind = "session"
	KindPerson  Kind = "person"
	KindGate    Kind = "gate"
	KindSystem  Kind = "system"
)

// Everything matches every subject of the stream.
const Everything Subject = root + ">"

const root = "breakglass."

// All matches every subject of the kind.
func (k Kind) All() Subject { return k.subject(">") }

func (k Kind) subject(key string) Subject { return Subject(root + string(k) + "." + key) }

// SessionSubject holds the events of one request, and of the grant that it leads to.
func SessionSubject(id string) Subject { return KindSession.subject(id) }

// PersonSubject holds the events of the person with this normalised name.
func PersonSubject(name string) Subject {
	sum := sha256.Sum256([]byte(name))
	return KindPerson.subject(hex.EncodeToString(sum[:]))
}

// GateSubject holds one unbroken run of a gate process's batches. The run "*" matches them all.
func GateSubject(process, run string) Subject { return KindGate.subject(process + "." + run) }

// Kind returns the family that s belongs to.
func (s Subject) Kind() Kind {
	kind, _, _ := strings.Cut(strings.TrimPrefix(string(s), root), ".")
	return Kind(kind)
}

// Key returns what follows the kind: for a session, its id.
func (s Subject) Key() string {
	_, key, _ := strings.Cut(strings.TrimPrefix(string(s), root), ".")
	return key
}

// matches reports whether s fits a filter, in which "*" stands for one token, and a final ">" for one or more.
func (s Subject) matches(filter Subject) bool {
	tokens, wanted := strings.Split(string(s), "."), strings.Split(string(filter), ".")
	for i, want := range wanted {
		switch {
		case i == len(tokens):
			return false
		case want == ">":
			return true
		case want != "*" && want != tokens[i]:
			return false
		}
	}
	return len(tokens) == len(wanted)
}
