package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"time"
)

// Me is the caller as the server sees them.
type Me struct {
	User   string   `json:"user"`
	Groups []string `json:"groups"`
	Method string   `json:"method"`
	// Scopes are those that the caller may request.
	Scopes         []Scope  `json:"scopes"`
	Permissions    []string `json:"permissions"`
	Caveat         string   `json:"caveat,omitempty" doc:"Anything else that would keep the caller from a grant."`
	Contact        string   `json:"contact,omitempty" doc:"Whom to contact when a request is denied."`
	RevokingGroups []string `json:"revoking_groups" doc:"The groups whose members may revoke any session."`
	Passkeys       int      `json:"passkeys" doc:"How many passkeys the caller has. With none, they cannot get a grant."`
}

// NeedsPasskey reports whether the caller could ask for access, approve it or manage credentials, and has no passkey to do it with.
func (me Me) NeedsPasskey() bool {
	return me.Passkeys == 0 && (len(me.Scopes) > 0 || slices.Contains(me.Permissions, "asks.approve") || slices.Contains(me.Permissions, "auth.breakglass.admin"))
}

// A Scope is something that access can be granted to.
type Scope struct {
	Name              string `json:"name"`
	DefaultTTLMinutes int    `json:"default_ttl_minutes"`
	MaxTTLMinutes     int    `json:"max_ttl_minutes"`
	Approvers         string `json:"approvers,omitempty" doc:"Set if it requires approval: the groups that may approve, separated by commas."`
}

// A Passkey is an enrolled credential.
type Passkey struct {
	ID         string     `json:"id"`
	User       string     `json:"user"`
	Name       string     `json:"name"`
	Synced     bool       `json:"synced"`
	EnrolledAt time.Time  `json:"enrolled_at"`
	LastUsedAt *time.Time `json:"last_used_at"`
}

// A PasskeyList is the answer to [Client.Passkeys].
type PasskeyList struct {
	Passkeys []Passkey `json:"passkeys"`
	// More means that the limit has left some out.
	More bool `json:"more,omitempty"`
}

// An EnrolmentStart begins an enrolment with an invite, or else with a step-up.
type EnrolmentStart struct {
	Invite string `json:"invite,omitempty"`
	Approval
}

// An EnrolmentFinish returns the new credential for the challenge with this ID.
type EnrolmentFinish struct {
	ID         string          `json:"id"`
	Name       string          `json:"name,omitempty"`
	Credential json.RawMessage `json:"credential"`
}

// An InviteRequest names the person to invite.
type InviteRequest struct {
	User string `json:"user"`
	Approval
}

// An Invite lets one person enrol one passkey.
type Invite struct {
	Invite    string    `json:"invite"`
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Me returns who the caller is, and what they may do.
func (c *Client) Me(ctx context.Context) (Me, error) { return get[Me](ctx, c, "/v1/me") }

// Enrol makes a passkey on device. Without an invite, c's own Passkey approves it.
func (c *Client) Enrol(ctx context.Context, device Authenticator, name, invite string) (Passkey, error) {
	if device == nil {
		return Passkey{}, errors.New("no authenticator to enrol")
	}
	challenge, err := postApproved[Challenge](ctx, c, "/v1/passkeys/begin", &EnrolmentStart{Invite: invite})
	if err != nil {
		return Passkey{}, err
	}
	credential, err := device.Create(ctx, challenge.Options)
	if err != nil {
		return Passkey{}, fmt.Errorf("passkey: %w", err)
	}
	return post[Passkey](ctx, c, "/v1/passkeys/finish", EnrolmentFinish{challenge.ID, name, credential})
}

// Passkeys lists a person's passkeys. An empty user means the caller's own, or for an admin everyone's.
func (c *Client) Passkeys(ctx context.Context, user string) ([]Passkey, error) {
	list, err := get[PasskeyList](ctx, c, "/v1/passkeys?"+url.Values{"user": {user}}.Encode())
	return list.Passkeys, err
}

// FindPasskeys lists at most limit passkeys of the people whose names contain part. Only an admin finds other people's.
func (c *Client) FindPasskeys(ctx context.Context, part string, limit int) (PasskeyList, error) {
	return get[PasskeyList](ctx, c, "/v1/passkeys?"+url.Values{"q": {part}, "limit": {strconv.Itoa(limit)}}.Encode())
}

// RemovePasskey removes one of the caller's passkeys, or for an admin anyone's.
func (c *Client) RemovePasskey(ctx context.Context, id string) error {
	return c.act(ctx, "/v1/passkeys/"+url.PathEscape(id)+"/remove")
}

// Invite makes an invite for user. It takes an admin.
func (c *Client) Invite(ctx context.Context, user string) (Invite, error) {
	return postApproved[Invite](ctx, c, "/v1/passkeys/invites", &InviteRequest{User: user})
}
