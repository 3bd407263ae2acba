package kubernetes

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

// A subject is something that the gate must be allowed to impersonate.
type subject struct {
	Verb        string `json:"verb"`
	Group       string `json:"group,omitempty"`
	Resource    string `json:"resource"`
	Subresource string `json:"subresource,omitempty"`
	Name        string `json:"name,omitempty"`
}

type accessReview struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
	Spec       struct {
		Subject subject `json:"resourceAttributes"`
	} `json:"spec"`
	Status struct {
		Allowed bool `json:"allowed"`
	} `json:"status,omitzero"`
}

// Check implements [relay.Provider]. It asks the cluster about the gate's own account, and impersonates nobody.
func (c *Config) Check(ctx context.Context) (string, error) {
	a, err := c.readAccess()
	if err != nil {
		return "", err
	}
	defer a.transports.For(false).WithoutPermit().CloseIdleConnections()
	needed := []subject{{Resource: "users", Name: prefix + "check"}}
	for _, extra := range []string{sessionExtra, incidentExtra} {
		needed = append(needed, subject{Group: "authentication.k8s.io", Resource: "userextras", Subresource: extra})
	}
	found := "the gate may impersonate users at " + a.upstream.Host
	for _, role := range c.site.Roles {
		needed, found = append(needed, subject{Resource: "groups", Name: prefix + role}), found+", and the group "+prefix+role
	}
	var lacking []string
	for _, s := range needed {
		allowed, err := a.mayImpersonate(ctx, s)
		if err != nil {
			return "", err
		}
		if !allowed {
			lacking = append(lacking, s.Resource+"/"+s.Subresource+s.Name)
		}
	}
	if lacking != nil {
		return "", fmt.Errorf("the gate's account may not impersonate %s; see deploy/kubernetes", strings.Join(lacking, ", "))
	}
	if allowed, _ := a.mayImpersonate(ctx, subject{Resource: "groups", Name: "system:masters"}); allowed { // it is only advice
		found += ". It may also impersonate system:masters, which it does not need"
	}
	return found, nil
}

func (a access) mayImpersonate(ctx context.Context, s subject) (bool, error) {
	review := accessReview{APIVersion: "authorization.k8s.io/v1", Kind: "SelfSubjectAccessReview"}
	s.Verb = "impersonate"
	review.Spec.Subject = s
	body, _ := json.Marshal(review) // it is plain
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, a.upstream.String()+"/apis/authorization.k8s.io/v1/selfsubjectaccessreviews", bytes.NewReader(body))
	if err != nil {
		return false, err
	}
	req.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json"}, "User-Agent": {"breakglass"}}
	a.authorise(req.Header)
	res, err := a.transports.For(false).WithoutPermit().RoundTrip(req)
	if err != nil {
		return false, proxy.Explain(err)
	}
	defer res.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(res.Body, 64<<10))
	switch {
	case err != nil:
		return false, proxy.Explain(err)
	case res.StatusCode == http.StatusUnauthorized:
		return false, errAccountRefused
	case res.StatusCode/100 != 2 || json.Unmarshal(answer, &review) != nil:
		return false, fmt.Errorf("asked what the gate may do, the cluster answered %d: %s", res.StatusCode, text.Line(string(answer), 200))
	}
	return review.Status.Allowed, nil
}
