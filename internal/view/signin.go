package view

import "github.com/breakglass/breakglass/internal/grant"

// SignInMethod names a way to sign in, so that it reads well after "signed in with".
func SignInMethod(method string) string {
	switch method {
	case "oidc":
		return "OpenID Connect"
	case "ldap":
		return "LDAP"
	case "proxy":
		return "the sign-in proxy"
	case "password":
		return "a personal password"
	case grant.EmergencyMethod:
		return "an emergency key"
	case grant.OutageMethod:
		return "the outage login"
	}
	return method
}
