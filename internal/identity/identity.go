// Package identity turns a request into a person, their groups and the method used.
// Each method is a sub-package.
package identity

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/refusal"
	"github.com/breakglass/breakglass/internal/text"
)

// ErrAbsent means that a request carries nothing for a method, and the next should be tried.
var ErrAbsent = errors.New("no credential for this method")

// A Method recognises people by one kind of credential.
type Method interface {
	// Identify returns the person, ErrAbsent, or a refusal that ends the search.
	Identify(r *http.Request) (grant.Identity, error)
}

// A Provider is a method's section of the config.
type Provider interface {
	Open() Method
}

// Methods are tried in order.
type Methods []Method

// Identify returns the first person whom a method recognises.
func (ms Methods) Identify(r *http.Request) (grant.Identity, error) {
	for _, m := range ms {
		if who, err := m.Identify(r); !errors.Is(err, ErrAbsent) {
			return who, err
		}
	}
	return grant.Identity{}, refusal.New(refusal.Unauthenticated, "sign in first")
}

// Asserted returns the person whom an outside party names.
func Asserted(method, user string, groups []string) (grant.Identity, error) {
	name, err := text.Name(user)
	if err != nil {
		return grant.Identity{}, refusal.New(refusal.Unauthenticated, "the user name from %s %v", method, err)
	}
	who := grant.Identity{User: name, Method: method}
	for _, group := range groups {
		if group, err := text.Name(group); err == nil && !strings.HasPrefix(group, "_") {
			who.Groups = append(who.Groups, group)
		}
	}
	slices.Sort(who.Groups)
	who.Groups = slices.Compact(who.Groups)
	return who, nil
}
