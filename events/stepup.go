package events

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"time"
)

// A StepUp is a passkey assertion, with all that is needed to check it again years later.
type StepUp struct {
	ID                string    `json:"id"`
	Nonce             []byte    `json:"nonce"`
	ExpiresAt         time.Time `json:"expires_at"`
	Origin            string    `json:"origin"`
	CredentialID      string    `json:"credential_id"`
	AuthenticatorData []byte    `json:"authenticator_data"`
	ClientDataJSON    []byte    `json:"client_data_json"`
	Signature         []byte    `json:"signature"`
}

// An Intent is what a passkey is asked to approve: an action, then its arguments.
type Intent []string

// OpensSession reports whether i is a request for access, whose step-up id becomes the session's id.
func (i Intent) OpensSession() bool { return i[0] == "request" }

// Challenge returns the bytes that the actor's passkey signs to approve intent.
// It reads s's ID, Nonce and ExpiresAt.
func (s StepUp) Challenge(installation, actor string, intent Intent) []byte {
	head := []string{"breakglass step-up v1", installation, s.ID, string(s.Nonce), strconv.FormatInt(s.ExpiresAt.Unix(), 10), actor}
	h := sha256.New()
	for _, field := range slices.Concat(head, intent) {
		h.Write(binary.BigEndian.AppendUint64(nil, uint64(len(field))))
		h.Write([]byte(field))
	}
	return h.Sum(nil)
}

// Approved is implemented by the events that take a step-up.
type Approved interface {
	Data
	// Approval returns the stored step-up, and what it must have signed
	// for this event to stand on this subject.
	Approval(Subject) (StepUp, Intent)
}

// Approval implements [Approved].
func (d GrantRequested) Approval(Subject) (StepUp, Intent) {
	head := []string{"request", d.Grantee, d.Scope, strconv.Itoa(d.TTLMinutes), d.IncidentRef, d.Reason, d.Renews}
	return d.StepUp, slices.Concat(head, counted(d.Covers), counted(d.Roles))
}

// Approval implements [Approved].
func (d GrantClaimed) Approval(s Subject) (StepUp, Intent) {
	return d.StepUp, Intent{"claim", s.Key()}
}

// Approval implements [Approved].
func (d InviteIssued) Approval(Subject) (StepUp, Intent) {
	return d.StepUp, Intent{"invite", d.User}
}

// Approval implements [Approved]. The step-up is zero when an invite was used.
func (d PasskeyEnrolled) Approval(Subject) (StepUp, Intent) {
	return d.StepUp, Intent{"enrol", d.User}
}

// Approval implements [Approved].
func (d PasskeyRemoved) Approval(Subject) (StepUp, Intent) {
	return d.StepUp, Intent{"remove-passkey", d.User, d.CredentialID}
}

// counted prefixes a list with its length, so that items cannot move between lists.
func counted(list []string) []string {
	return append([]string{strconv.Itoa(len(list))}, list...)
}
