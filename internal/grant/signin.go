package grant

import (
	"errors"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// Repeats of a sign-in or a lockout within foldWindow make one alert.
const foldWindow = time.Hour

// A Password is what the log knows of a break-glass password. It is zero if there is none.
type Password struct {
	Fingerprint string
	Groups      []string
	Set         Moment
	SetBy       string
	LockedUntil time.Time
}

func (p *Person) applySignIn(e events.Event) error {
	switch d := e.Data.(type) {
	case events.PasswordSet:
		if p.Password.Set.Happened() {
			p.signedOut = e.Seq
		}
		p.Password = Password{Fingerprint: d.Fingerprint, Groups: d.Groups, Set: moment(e), SetBy: e.Actor}
	case events.PasswordRemoved:
		if !p.Password.Set.Happened() {
			return errors.New("no password is set")
		}
		p.Password, p.signedOut = Password{}, e.Seq
	case events.PasswordLocked:
		p.Password.LockedUntil = d.Until
	case events.PasswordUnlocked:
		p.Password.LockedUntil = time.Time{}
	case events.PersonRemoved:
		p.Password, p.Groups, p.signedOut, p.Removed = Password{}, nil, e.Seq, moment(e)
		for i, key := range p.passkeys {
			if !key.Removed.Happened() {
				p.passkeys[i].Removed = moment(e)
			}
		}
	}
	return nil
}

// SignInStands reports whether a sign-in that began when the log stood at seq has not been ended since.
func (p Person) SignInStands(seq uint64) bool { return seq >= max(p.signedOut, p.restored.Seq) }

// repeats reports whether ops was told of the same thing a short while ago, and otherwise remembers e.
func (st *State) repeats(e events.Event, what string) bool {
	key := string(e.Subject) + " " + what
	if told, ok := st.told[key]; ok && e.At.Sub(told).Abs() < foldWindow {
		return true
	}
	st.told[key] = e.At
	return false
}

// LockAddress returns the event for a lockout, or nil once ten are on record within the hour:
// whoever has many addresses must not be able to fill the log, or wake ops all night.
func (st *State) LockAddress(d events.AddressLocked, now time.Time) events.Data {
	const perWindow = 10
	if len(st.lockouts) >= perWindow && now.Sub(st.lockouts[len(st.lockouts)-perWindow]) < foldWindow {
		return nil
	}
	return d
}

func (st *State) noteLockout(at time.Time) {
	st.lockouts = append(slices.DeleteFunc(st.lockouts, func(t time.Time) bool { return at.Sub(t) >= foldWindow }), at)
}
