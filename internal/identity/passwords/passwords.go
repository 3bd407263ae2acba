// Package passwords is the personal break-glass password: one for each person, set by an admin.
// The log says who has one and with which groups; only the hash is kept apart, in a bucket.
package passwords

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"net/http"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/identity/argon"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// Name is the method's name in events, answers and lockouts.
const Name = "password"

// Config is [auth.passwords].
type Config struct {
	Enabled          bool             `toml:"enabled"`
	LockoutThreshold int              `toml:"lockout_threshold" default:"5"`
	LockoutDuration  setting.Duration `toml:"lockout_duration" default:"15m"`
	LockoutReset     setting.Duration `toml:"lockout_reset" default:"1h"`
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	ps.Within("lockout_threshold", c.LockoutThreshold, 1, 1000)
	ps.AtMost("lockout_duration", c.LockoutDuration, broker.Retention)
	ps.AtMost("lockout_reset", c.LockoutReset, broker.Retention)
	return ps.Err()
}

// Open implements [identity.Provider].
func (c *Config) Open(_ context.Context, env *identity.Env) (identity.Method, error) {
	if !c.Enabled {
		return nil, nil
	}
	return &Method{env, identity.Limit{Failures: c.LockoutThreshold, Lock: time.Duration(c.LockoutDuration), Idle: time.Duration(c.LockoutReset)}}, nil
}

// Method checks passwords.
type Method struct {
	env   *identity.Env
	limit identity.Limit
}

// Identify implements [identity.Method]. A password is good only for a cookie.
func (*Method) Identify(*http.Request) (grant.Identity, error) {
	return grant.Identity{}, identity.ErrNext
}

// Status implements [identity.Method].
func (*Method) Status() []client.SignInMethod {
	return []client.SignInMethod{{Name: Name, State: "up", Fallback: true}}
}

// Accounts implements [identity.Fallback].
func (m *Method) Accounts() (accounts []grant.Identity) {
	m.env.Ledger.View(func(st *grant.State) {
		for p := range st.EachPerson() {
			if p.Password.Set.Happened() {
				accounts = append(accounts, account(p))
			}
		}
	})
	return accounts
}

func account(p grant.Person) grant.Identity {
	return grant.Identity{User: p.Name, Groups: p.Password.Groups, Method: Name}
}

// Check signs someone in. A wrong password, a locked account and an unknown name
// take the same steps, and get the same refusal.
func (m *Method) Check(r *http.Request, name, password string) (grant.Identity, error) {
	user, err := text.Name(name)
	if err != nil {
		user = "" // nobody's name, and so an unknown one like any other
	}
	ctx, person := r.Context(), m.env.Ledger.Person(user)
	stored, err := m.env.Hashes.Get(ctx, person.Password.Fingerprint)
	if err != nil {
		return grant.Identity{}, err
	}
	hash, known := vouchedHash(stored, person.Password)
	matches, err := m.env.Matches(r, hash, password)
	if err != nil {
		return grant.Identity{}, err
	}
	ctx = context.WithoutCancel(ctx)
	verdict, until, err := m.env.Lockouts.Settle(ctx, Name, person.Name, known && matches, m.limit)
	switch {
	case err != nil:
		return grant.Identity{}, err
	case verdict == identity.Right:
		return m.env.Admit(r, account(person), "auth.login.password")
	case verdict == identity.Tripped && known:
		m.env.Warn(r, "auth.login.password.lockout_triggered", slog.String("user", person.Name))
		// Not waited for: the time that it takes would show that the name is known.
		go m.recordLock(ctx, events.PasswordLocked{Whose: events.Whose{User: person.Name}, Until: until, ClientIP: m.env.Proxies.Client(r).String()})
	}
	m.warnOfFailure(r, person, verdict)
	return grant.Identity{}, refusal.New(refusal.Unauthenticated, "the name or the password is wrong, or the account is locked for a while")
}

func (m *Method) warnOfFailure(r *http.Request, person grant.Person, verdict identity.Verdict) {
	event := "auth.login.password.failed"
	if verdict == identity.Locked {
		event = "auth.login.password.locked_out"
	}
	if !person.Password.Set.Happened() {
		m.env.Warn(r, event) // an unknown name may be a password in the wrong field
		return
	}
	m.env.Warn(r, event, slog.String("user", person.Name))
}

// vouchedHash returns what the bucket holds if the log vouches for it, and otherwise a decoy that costs as much.
func vouchedHash(stored string, logged grant.Password) (hash argon.Hash, known bool) {
	if fingerprint(stored) != logged.Fingerprint {
		return argon.Decoy(), false
	}
	if err := hash.UnmarshalText([]byte(stored)); err != nil {
		return argon.Decoy(), false
	}
	return hash, true
}

func (m *Method) recordLock(ctx context.Context, locked events.PasswordLocked) {
	if err := m.env.Ledger.Append(ctx, m.env.Signer, events.PersonSubject(locked.User), string(events.API), ledger.Always(locked)); err != nil {
		m.env.Logger.Error("a lockout holds, but could not be recorded", "user", locked.User, "error", err)
	}
}

// Store hashes a password into the bucket. It signs nobody in until a PasswordSet names the fingerprint returned.
func (m *Method) Store(ctx context.Context, password string) (string, error) {
	hash, err := argon.New(ctx, password)
	if err != nil {
		return "", err
	}
	id := fingerprint(hash.String())
	return id, m.env.Hashes.Put(ctx, id, hash.String())
}

// Forget clears what is left of a password that the log has replaced or withdrawn: its hash and its failures.
func Forget(ctx context.Context, env *identity.Env, before grant.Person) error {
	if before.Password.Set.Happened() {
		if err := env.Hashes.Delete(ctx, before.Password.Fingerprint); err != nil {
			return err
		}
	}
	return env.Lockouts.Lift(ctx, Name, before.Name)
}

func fingerprint(phc string) string {
	sum := sha256.Sum256([]byte(phc))
	return hex.EncodeToString(sum[:])
}
