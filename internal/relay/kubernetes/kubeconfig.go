package kubernetes

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/breakglass/breakglass/internal/base/text"
)

type kubeconfig struct {
	Current                   string `yaml:"current-context"`
	Clusters, Users, Contexts []kubeEntry
}

// A kubeEntry has a name, and the one of the others that its list is for.
type kubeEntry struct {
	Name    string
	Context struct{ Cluster, User string }
	Cluster struct {
		Server        string
		ServerName    string `yaml:"tls-server-name"`
		Authority     string `yaml:"certificate-authority"`
		AuthorityData string `yaml:"certificate-authority-data"`
		Insecure      bool   `yaml:"insecure-skip-tls-verify"`
		Proxy         string `yaml:"proxy-url"`
	}
	User struct {
		Token, As       string
		TokenFile       string `yaml:"tokenFile"`
		Certificate     string `yaml:"client-certificate"`
		CertificateData string `yaml:"client-certificate-data"`
		Key             string `yaml:"client-key"`
		KeyData         string `yaml:"client-key-data"`
		Exec            *struct{}
		Provider        *struct{} `yaml:"auth-provider"`
	}
}

func named(entries []kubeEntry, kind, name string) (kubeEntry, error) {
	i := slices.IndexFunc(entries, func(e kubeEntry) bool { return e.Name == name })
	if i < 0 {
		return kubeEntry{}, fmt.Errorf("it has no %s named %q", kind, text.Line(name, 80))
	}
	return entries[i], nil
}

// readKubeconfig returns the account of its current context, or of its only one.
func readKubeconfig(path string) (a account, err error) {
	content, err := text.ReadFile(path)
	if err != nil {
		return a, err
	}
	var file kubeconfig
	if err := yaml.Unmarshal([]byte(content), &file); err != nil {
		if _, quotesValues := errors.AsType[*yaml.TypeError](err); quotesValues {
			err = errors.New("its keys or values have the wrong shape")
		}
		return a, fmt.Errorf("%s is not a kubeconfig: %w", path, err)
	}
	if file.Current == "" && len(file.Contexts) == 1 {
		file.Current = file.Contexts[0].Name
	}
	if file.Current == "" {
		return a, fmt.Errorf("%s has no current-context", path)
	}
	current, err := named(file.Contexts, "context", file.Current)
	if err != nil {
		return a, err
	}
	cluster, noCluster := named(file.Clusters, "cluster", current.Context.Cluster)
	user, noUser := named(file.Users, "user", current.Context.User)
	if err := errors.Join(noCluster, noUser); err != nil {
		return a, err
	}
	cluster.User = user.User
	return cluster.account(filepath.Dir(path))
}

func (e kubeEntry) account(dir string) (a account, err error) {
	cluster, user := e.Cluster, e.User
	switch {
	case user.Exec != nil || user.Provider != nil:
		return a, errors.New("its user signs in through a plugin, which may depend on the systems that are down; use a service account's token")
	case user.As != "":
		return a, errors.New("its user impersonates another, and the gate must do that itself")
	case cluster.Insecure:
		return a, errors.New("it skips the check of the cluster's certificate; give the certificate-authority instead")
	case cluster.Proxy != "":
		return a, errors.New("it names a proxy-url, which the gate does not use; for a jump host, set via")
	}
	if err := a.server.UnmarshalText([]byte(cluster.Server)); err != nil {
		return a, fmt.Errorf("its server %w", err)
	}
	var problems []error
	read := func(key, data, path string) (content string) {
		var err error
		switch {
		case data != "":
			var decoded []byte
			decoded, err = base64.StdEncoding.DecodeString(strings.Join(strings.Fields(data), ""))
			key, content = key+"-data", string(decoded)
		case filepath.IsAbs(path):
			content, err = readFilled(path)
		case path != "":
			content, err = readFilled(filepath.Join(dir, path))
		}
		if err != nil {
			problems = append(problems, fmt.Errorf("its %s cannot be read: %w", key, err))
		}
		return content
	}
	a.serverName, a.authorities = cluster.ServerName, read("certificate-authority", cluster.AuthorityData, cluster.Authority)
	a.certificate, a.key = read("client-certificate", user.CertificateData, user.Certificate), read("client-key", user.KeyData, user.Key)
	a.token = cmp.Or(read("tokenFile", "", user.TokenFile), strings.TrimSpace(user.Token))
	if err := errors.Join(problems...); err != nil {
		return a, err
	}
	if !isToken(a.token) || (a.token == "" && a.certificate == "") {
		return a, errors.New("its user needs a token, on one line, or a client certificate")
	}
	return a, nil
}
