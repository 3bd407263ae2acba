package events

import "time"

// Personal is implemented by the events that stand on a person's subject.
type Personal interface {
	Data
	// Person returns the name of the person concerned, who need not be the actor.
	Person() string
}

// Whose names the person whom an event concerns.
type Whose struct {
	data
	User string `json:"user"`
}

// Person implements [Personal].
func (w Whose) Person() string { return w.User }

// InviteIssued records an invite that an admin made through the API.
type InviteIssued struct {
	Whose
	InviteID  string    `json:"invite_id"`
	ExpiresAt time.Time `json:"expires_at"`
	StepUp    StepUp    `json:"step_up"`
}

// Counters are the parts of a passkey's state that its authenticator reports with each use.
type Counters struct {
	SignCount      uint32 `json:"sign_count"`
	BackupEligible bool   `json:"backup_eligible"`
	BackedUp       bool   `json:"backed_up"`
}

// A Credential is the public half of a passkey.
type Credential struct {
	CredentialID string   `json:"credential_id"` // base64url
	PublicKey    []byte   `json:"public_key"`    // COSE
	RPID         string   `json:"rp_id"`
	Transports   []string `json:"transports"`
	Counters
}

// PasskeyEnrolled adds a passkey, on the strength of either an invite or a step-up.
type PasskeyEnrolled struct {
	Whose
	Credential
	Name      string    `json:"name"`
	Caller    Caller    `json:"caller"`
	InviteID  string    `json:"invite_id,omitempty"`
	InvitedBy string    `json:"invited_by,omitempty"`
	InvitedAt time.Time `json:"invited_at,omitzero"`
	StepUp    StepUp    `json:"step_up,omitzero"`
}

// PasskeyUsed spends a step-up, and keeps what the authenticator reported.
type PasskeyUsed struct {
	Whose
	CredentialID string `json:"credential_id"`
	StepUpID     string `json:"step_up_id"`
	Counters
}

// PasskeyRefused records a good signature whose counter did not rise, as a cloned key would give.
type PasskeyRefused struct {
	Whose
	CredentialID string `json:"credential_id"`
	StepUpID     string `json:"step_up_id"`
	SignCount    uint32 `json:"sign_count"`
	StoredCount  uint32 `json:"stored_count"`
	Caller       Caller `json:"caller"`
}

// PasskeyRemoved withdraws a passkey.
type PasskeyRemoved struct {
	Whose
	CredentialID string `json:"credential_id"`
	StepUp       StepUp `json:"step_up"`
}
