package client

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const credentialsPath = "/v1/auth/breakglass/credentials"

// A SignInMethod is a way to sign in that is turned on.
type SignInMethod struct {
	Name      string     `json:"name"`
	Fallback  bool       `json:"fallback"`
	State     string     `json:"state" enum:"up,down,misconfigured,standby,unknown"`
	Detail    string     `json:"detail,omitempty"`
	CheckedAt *time.Time `json:"checked_at,omitempty"`
}

// A Lockout is an address, or for passwords a name, that has guessed too often.
type Lockout struct {
	Method  string    `json:"method"`
	Subject string    `json:"subject"`
	Until   time.Time `json:"until"`
}

// A FallbackAccount could get a grant only if it has a passkey and is eligible.
type FallbackAccount struct {
	User       string `json:"user"`
	Method     string `json:"method"`
	HasPasskey bool   `json:"has_passkey"`
	Eligible   bool   `json:"eligible"`
}

// SignInStatus says whether people could get in during an outage.
type SignInStatus struct {
	Methods  []SignInMethod    `json:"methods"`
	Lockouts []Lockout         `json:"lockouts"`
	Accounts []FallbackAccount `json:"fallback_accounts"`
}

// A Credential is someone's break-glass password, without the password.
type Credential struct {
	ActorID     string     `json:"actor_id"`
	Groups      []string   `json:"groups"`
	SetAt       time.Time  `json:"set_at"`
	SetBy       string     `json:"set_by"`
	LockedUntil *time.Time `json:"locked_until"`
}

// A CredentialList is the answer to [Client.Credentials].
type CredentialList struct {
	Credentials []Credential `json:"credentials"`
}

// A NewCredential sets or rotates someone's break-glass password.
type NewCredential struct {
	ActorID  string   `json:"actor_id"`
	Password string   `json:"password" doc:"12 to 256 bytes."`
	Groups   []string `json:"groups,omitempty" doc:"Only groups that the admin holds."`
	Approval
}

// A DirectoryLogin is the body of [Client.Login].
type DirectoryLogin struct {
	Username string `json:"username"`
	Password string `json:"password"`
}

// A PasswordLogin is the body of [Client.LoginWithPassword].
type PasswordLogin struct {
	ActorID  string `json:"actor_id"`
	Password string `json:"password"`
}

// A CodeLogin is the body of [Client.RedeemLogin].
type CodeLogin struct {
	Code     string `json:"code"`
	Verifier string `json:"verifier"`
}

// SignInStatus reports on the ways to sign in. It takes an admin.
func (c *Client) SignInStatus(ctx context.Context) (SignInStatus, error) {
	return get[SignInStatus](ctx, c, "/v1/auth/status")
}

// Credentials lists who has a break-glass password. It takes an admin.
func (c *Client) Credentials(ctx context.Context) ([]Credential, error) {
	list, err := get[CredentialList](ctx, c, credentialsPath)
	return list.Credentials, err
}

// SetCredential sets a break-glass password. Replacing one ends its owner's sign-ins. It takes an admin.
func (c *Client) SetCredential(ctx context.Context, n NewCredential) (Credential, error) {
	return postApproved[Credential](ctx, c, credentialsPath, &n)
}

// UnlockCredential lifts a password's lockout. It takes an admin.
func (c *Client) UnlockCredential(ctx context.Context, user string) error {
	return c.act(ctx, credentialsPath+"/"+url.PathEscape(user)+"/unlock")
}

// RemoveCredential removes a break-glass password, and ends its owner's sign-ins. It takes an admin.
func (c *Client) RemoveCredential(ctx context.Context, user string) error {
	return c.act(ctx, credentialsPath+"/"+url.PathEscape(user)+"/remove")
}

// RemovePerson ends someone's grants and sign-ins, and removes their passkeys and password. It takes an admin.
func (c *Client) RemovePerson(ctx context.Context, user string) error {
	return c.act(ctx, "/v1/people/"+url.PathEscape(user)+"/remove")
}

// Login signs in to the directory, or with its outage login. Send the cookie in [Client.Header].
func (c *Client) Login(ctx context.Context, username, password string) (*http.Cookie, error) {
	return cookieFrom(ctx, c, "/auth/login", DirectoryLogin{username, password})
}

// LoginWithPassword signs in with a personal break-glass password.
func (c *Client) LoginWithPassword(ctx context.Context, user, password string) (*http.Cookie, error) {
	return cookieFrom(ctx, c, "/auth/breakglass/login", PasswordLogin{user, password})
}

// RedeemLogin signs in with the code from the console's /cli page, and the verifier whose hash that page was given.
func (c *Client) RedeemLogin(ctx context.Context, code, verifier string) (*http.Cookie, error) {
	return cookieFrom(ctx, c, "/auth/cli/token", CodeLogin{code, verifier})
}

// KeepSignedIn returns a cookie for whatever signs c in now, such as an emergency key.
func (c *Client) KeepSignedIn(ctx context.Context) (*http.Cookie, error) {
	return cookieFrom(ctx, c, "/auth/session", nothing{})
}

func cookieFrom[In any](ctx context.Context, c *Client, path string, in In) (*http.Cookie, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, err
	}
	res, err := c.do(ctx, http.MethodPost, path, body)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	for _, cookie := range res.Cookies() {
		if strings.HasSuffix(cookie.Name, "breakglass_session") { // a load balancer may add its own
			return cookie, nil
		}
	}
	return nil, errors.New("the answer had no sign-in cookie")
}

// Logout ends the sign-in whose cookie c sends.
func (c *Client) Logout(ctx context.Context) error {
	_, err := post[nothing](ctx, c, "/auth/logout", nothing{})
	return err
}

func (c *Client) act(ctx context.Context, path string) error {
	_, err := postApproved[nothing](ctx, c, path, &Approval{})
	return err
}
