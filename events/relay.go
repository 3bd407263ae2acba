package events

import (
	"crypto/ed25519"
	"encoding/base64"
	"slices"
	"time"
)

// The methods of a use that is no HTTP request.
const (
	MethodConnect = "CONNECT"
	MethodSQL     = "SQL"
	MethodShell   = "SHELL"
	MethodExec    = "EXEC"
	MethodSFTP    = "SFTP"
	// MethodRequest is that of something else which a client asked for, and was refused.
	MethodRequest = "REQUEST"
)

// A Class says what kind of action a use was, whatever its protocol.
type Class string

// The classes of use.
const (
	ClassConnection Class = "connection"
	ClassRequest    Class = "request"
	ClassStatement  Class = "statement"
	ClassShell      Class = "shell"
	ClassCommand    Class = "command"
	ClassFile       Class = "file"
)

// A ResultStatus says what came of a use that was allowed.
type ResultStatus string

const (
	// ResultOK means that the target reported success, or that the client closed its connection.
	ResultOK ResultStatus = "ok"
	// ResultFailed means that the target reported an error, or could not be reached.
	ResultFailed ResultStatus = "failed"
	// ResultCut means that the use was ended before it had finished. It may have had a part of its effect.
	ResultCut ResultStatus = "cut"
	// ResultUnknown means that the target may have acted, and did not say how that ended.
	ResultUnknown ResultStatus = "unknown"
)

// A TransactionOutcome says what became of the transaction in which a statement may have written.
// It says no more than that: a sequence, a foreign table or a function's side effect can outlast a rollback.
type TransactionOutcome string

// The outcomes of a transaction.
const (
	Committed  TransactionOutcome = "committed"
	RolledBack TransactionOutcome = "rolled_back"
	// Mixed is for a message with several statements, of which some were committed and some were not.
	Mixed TransactionOutcome = "mixed"
	// TransactionUnknown means that the server did not say, or that the gate could not follow it.
	TransactionUnknown TransactionOutcome = "unknown"
)

// Discovery is the summary of a request that only asks a cluster what its API offers.
const Discovery = "discovery"

// A RefusedUse is one that the gate turned down for a reason of its own, which the log alone would not show.
type RefusedUse struct {
	Use
	Code string `json:"code"`
}

// A UseResult is what a target answered to the use at Index in the batch at Seq.
type UseResult struct {
	Session string `json:"session"`
	Seq     uint64 `json:"seq"`
	Index   int    `json:"index"`
	Result  string `json:"result"`
	// Status is missing from results that older releases stored.
	Status ResultStatus `json:"result_status,omitzero"`
	// Transaction is set for a statement that may write. If its transaction ends later than the statement does,
	// it comes in an item of its own with an empty Result, which older releases pass over.
	Transaction TransactionOutcome `json:"transaction_outcome,omitzero"`
}

// A RecordedPart vouches for one message in the recordings, which was on disk before this was.
type RecordedPart struct {
	Session string `json:"session"`
	Digest  string `json:"digest"`
	// KeepSeconds is how long the recordings were keeping a part, when this one was stored.
	KeepSeconds int64 `json:"keep_seconds"`
}

// RecordingRead is stored before a recording is shown to its actor.
type RecordingRead struct {
	data
	Recording string `json:"recording"`
	Caller    Caller `json:"caller"`
	// Watch means that it was followed as it grew, for however long.
	Watch bool `json:"watch,omitzero"`
	// OnlyCommands means that a summary showed the command lines in all of the session's recordings. Recording is then "*".
	OnlyCommands bool `json:"only_commands,omitzero"`
}

// TargetsSubject holds what the gates have to tell ops about the targets.
const TargetsSubject = Subject(root + KindGate + ".all.targets")

// TargetChecked records that a gate can no longer log in to a target, or with no Error that it can again.
type TargetChecked struct {
	data
	Target string `json:"target"`
	Error  string `json:"error,omitempty"`
}

// StopFailed records that a gate could not stop what a session's connection left running on a target.
type StopFailed struct {
	data
	Session string `json:"session"`
	Target  string `json:"target"`
	Error   string `json:"error"`
}

// RecordingsChecked records that the recordings have come to another level of their limit: "ok", "high" or "full".
type RecordingsChecked struct {
	data
	Level      string `json:"level"`
	UsedBytes  uint64 `json:"used_bytes"`
	LimitBytes uint64 `json:"limit_bytes"`
}

// RecordingsLimited is stored before an operator changes the recordings' limits, or drops the oldest.
type RecordingsLimited struct {
	data
	Reason      string    `json:"reason"`
	KeepSeconds int64     `json:"keep_seconds"`
	LimitBytes  uint64    `json:"limit_bytes"`
	DropBefore  time.Time `json:"drop_before,omitzero"`
}

func partStatement(installation, digest string) []byte {
	return []byte("breakglass recording v1\n" + installation + "\n" + digest)
}

// SignPart signs the digest of a part of a recording, so that a reader can check the part without searching the log.
func (s *Signer) SignPart(digest string) (keyID, signature string) {
	return s.id, base64.StdEncoding.EncodeToString(ed25519.Sign(s.key, partStatement(s.installation, digest)))
}

// SignedPart reports whether a gate's key, even one that has since been replaced, made this signature with [Signer.SignPart].
func (k *Keyring) SignedPart(digest, keyID, signature string) bool {
	raw, err := base64.StdEncoding.DecodeString(signature)
	return err == nil && slices.ContainsFunc(k.Keys, func(key TrustedKey) bool {
		return key.ID == keyID && key.Role == Gate && ed25519.Verify(key.PublicKey, partStatement(k.Installation, digest), raw)
	})
}
