// Package webauthn enrols passkeys, and makes and checks step-ups. It keeps no state:
// the caller supplies the challenge, and decides when one is spent.
package webauthn

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	library "github.com/go-webauthn/webauthn/webauthn"
	"golang.org/x/net/idna"

	"github.com/breakglass/breakglass/events"
)

// promptTimeout is how long the browser keeps its prompt open.
const promptTimeout = 5 * time.Minute

var base64url = base64.RawURLEncoding

// A RelyingParty is the site that passkeys are bound to.
type RelyingParty struct{ id, origin string }

// NewRelyingParty returns the relying party for the URL at which people reach the service.
func NewRelyingParty(publicURL string) (RelyingParty, error) {
	u, err := url.Parse(publicURL)
	if err != nil || u.Path != "" {
		return RelyingParty{}, errors.New("must be a scheme and a host, with no path")
	}
	host, err := idna.Lookup.ToASCII(u.Hostname())
	if _, notIP := netip.ParseAddr(u.Hostname()); err != nil || notIP == nil || protocol.ValidateRPID(host) != nil {
		return RelyingParty{}, errors.New("must name localhost or a domain with a dot in it, since passkeys require one")
	}
	// The origin is spelt as a browser would: in lower case, without its scheme's usual port.
	origin := u.Scheme + "://" + host
	if usual := u.Scheme + u.Port(); u.Port() != "" && usual != "https443" && usual != "http80" {
		origin += ":" + u.Port()
	}
	return RelyingParty{host, origin}, nil
}

// ID returns the host name that passkeys are bound to.
func (rp RelyingParty) ID() string { return rp.id }

// Origin returns the origin as a browser spells it.
func (rp RelyingParty) Origin() string { return rp.origin }

// CreationOptions returns the JSON for navigator.credentials.create.
func (rp RelyingParty) CreationOptions(challenge []byte, user string, enrolled []events.Credential) (json.RawMessage, error) {
	handle := sha256.Sum256([]byte(user))
	return json.Marshal(protocol.CredentialCreation{Response: protocol.PublicKeyCredentialCreationOptions{
		RelyingParty: protocol.RelyingPartyEntity{ID: rp.id, CredentialEntity: protocol.CredentialEntity{Name: "breakglass"}},
		User: protocol.UserEntity{
			ID: protocol.URLEncodedBase64(handle[:]), DisplayName: user, CredentialEntity: protocol.CredentialEntity{Name: user},
		},
		Challenge: challenge, Parameters: library.CredentialParametersDefault(), Timeout: int(promptTimeout.Milliseconds()),
		CredentialExcludeList: descriptors(enrolled), Attestation: protocol.PreferNoAttestation,
		AuthenticatorSelection: protocol.AuthenticatorSelection{
			ResidentKey: protocol.ResidentKeyRequirementPreferred, UserVerification: protocol.VerificationRequired,
		},
	}})
}

// Enrol checks the browser's answer to [RelyingParty.CreationOptions], and returns the new credential.
func (rp RelyingParty) Enrol(challenge, response []byte) (events.Credential, error) {
	parsed, err := protocol.ParseCredentialCreationResponseBytes(response)
	if err != nil {
		return events.Credential{}, explain(err)
	}
	data := parsed.Response.AttestationObject.AuthData
	if !data.Flags.HasUserVerified() {
		return events.Credential{}, errUnverified
	}
	if _, err = parsed.Verify(base64url.EncodeToString(challenge), rp.id, []string{rp.origin}, nil, nil,
		protocol.TopOriginExplicitVerificationMode, false, true, true, nil, library.CredentialParametersDefault(),
		protocol.AttestationPolicy{}, protocol.SignaturePolicy{}); err != nil {
		return events.Credential{}, explain(err)
	}
	credential := events.Credential{
		CredentialID: base64url.EncodeToString(data.AttData.CredentialID), PublicKey: data.AttData.CredentialPublicKey,
		RPID: rp.id, Counters: counters(data),
	}
	for _, transport := range parsed.Response.Transports {
		if len(transport) <= 32 && len(credential.Transports) < 8 {
			credential.Transports = append(credential.Transports, string(transport))
		}
	}
	return credential, nil
}

// RequestOptions returns the JSON for navigator.credentials.get.
func (rp RelyingParty) RequestOptions(challenge []byte, enrolled []events.Credential) (json.RawMessage, error) {
	return json.Marshal(protocol.CredentialAssertion{Response: protocol.PublicKeyCredentialRequestOptions{
		Challenge: challenge, RelyingPartyID: rp.id, AllowedCredentials: descriptors(enrolled),
		UserVerification: protocol.VerificationRequired, Timeout: int(promptTimeout.Milliseconds()),
	}})
}

// Complete adds the browser's answer to a step-up. It checks only its form: see [Verify].
func (rp RelyingParty) Complete(s events.StepUp, assertion []byte) (events.StepUp, error) {
	const maxAssertion = 16 << 10
	if len(assertion) > maxAssertion {
		return s, errors.New("it is larger than 16 KiB")
	}
	parsed, err := protocol.ParseCredentialRequestResponseBytes(assertion)
	if err != nil {
		return s, explain(err)
	}
	raw := parsed.Raw.AssertionResponse
	s.Origin, s.CredentialID = rp.origin, base64url.EncodeToString(parsed.RawID)
	s.AuthenticatorData, s.ClientDataJSON, s.Signature = raw.AuthenticatorData, raw.ClientDataJSON, raw.Signature
	return s, nil
}

var errUnverified = errors.New("the passkey did not verify its user; use one with a PIN, a fingerprint or a face")

// Verify checks that credential signed challenge with its user verified, and returns what its
// authenticator reported. It needs no clock. The backup flags are not held against the stored
// ones, because providers change them after enrolment.
func Verify(s events.StepUp, challenge []byte, credential events.Credential) (events.Counters, error) {
	id, err := base64url.DecodeString(credential.CredentialID)
	if err != nil {
		return events.Counters{}, err
	}
	if origin, err := url.Parse(s.Origin); err != nil || origin.Hostname() != credential.RPID {
		return events.Counters{}, fmt.Errorf("the passkey was enrolled for %s, not for %s", credential.RPID, s.Origin)
	}
	parsed, err := protocol.CredentialAssertionResponse{
		PublicKeyCredential: protocol.PublicKeyCredential{
			Credential: protocol.Credential{ID: credential.CredentialID, Type: string(protocol.PublicKeyCredentialType)}, RawID: id,
		},
		AssertionResponse: protocol.AuthenticatorAssertionResponse{
			AuthenticatorResponse: protocol.AuthenticatorResponse{ClientDataJSON: s.ClientDataJSON},
			AuthenticatorData:     s.AuthenticatorData, Signature: s.Signature,
		},
	}.Parse()
	if err != nil {
		return events.Counters{}, explain(err)
	}
	want := base64url.EncodeToString(challenge)
	switch {
	case parsed.Response.CollectedClientData.Challenge != want:
		return events.Counters{}, errors.New("it was made for a different request")
	case !parsed.Response.AuthenticatorData.Flags.HasUserVerified():
		return events.Counters{}, errUnverified
	}
	if err := parsed.Verify(want, credential.RPID, "", []string{s.Origin}, nil, nil, protocol.TopOriginExplicitVerificationMode,
		false, true, true, credential.PublicKey, protocol.SignaturePolicy{}); err != nil {
		return events.Counters{}, explain(err)
	}
	return counters(parsed.Response.AuthenticatorData), nil
}

func counters(data protocol.AuthenticatorData) events.Counters {
	return events.Counters{SignCount: data.Counter, BackupEligible: data.Flags.HasBackupEligible(), BackedUp: data.Flags.HasBackupState()}
}

func descriptors(credentials []events.Credential) (list []protocol.CredentialDescriptor) {
	for _, c := range credentials {
		id, _ := base64url.DecodeString(c.CredentialID) // Enrol encoded it
		d := protocol.CredentialDescriptor{Type: protocol.PublicKeyCredentialType, CredentialID: id}
		for _, transport := range c.Transports {
			d.Transport = append(d.Transport, protocol.AuthenticatorTransport(transport))
		}
		list = append(list, d)
	}
	return list
}

// explain adds the detail that the library keeps apart from its message, such as the origin it expected.
func explain(err error) error {
	if e, ok := errors.AsType[*protocol.Error](err); ok && e.DevInfo != "" {
		return fmt.Errorf("%w (%.200s)", err, strings.Join(strings.Fields(e.DevInfo), " "))
	}
	return err
}
