package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/breakglass/breakglass/client"
)

// kubeconfigFormat holds no token. Its plugin takes that from the environment, and printf is the shell's own, so it is in no process's arguments.
const kubeconfigFormat = `apiVersion: v1
kind: Config
current-context: %[1]q
clusters:
  - name: %[1]q
    cluster: {server: %[2]q, certificate-authority: authority.pem}
contexts:
  - name: %[1]q
    context: {cluster: %[1]q, user: %[1]q}
users:
  - name: %[1]q
    user:
      exec:
        apiVersion: client.authentication.k8s.io/v1
        interactiveMode: Never
        command: /bin/sh
        args:
          - -c
          - |
            printf '{"apiVersion":"client.authentication.k8s.io/v1","kind":"ExecCredential","status":{"token":"%%s"}}' "${` + TokenVariable + `:?is not set}"
`

type clusterWay struct{ url, authority, dir string }

func findCluster(ctx context.Context, t client.Target, c Connection, dir string) (way, error) {
	authority, err := findWebGate(ctx, t, c, dir)
	if err != nil {
		return nil, err
	}
	if authority == "" {
		return nil, errors.New("it has no tls_cert, and kubectl sends no token without TLS")
	}
	w := clusterWay{t.URL, authority, dir}
	return w, os.WriteFile(w.kubeconfig(), fmt.Appendf(nil, kubeconfigFormat, "breakglass-"+t.Name, t.URL), 0o600)
}

func (w clusterWay) kubeconfig() string { return filepath.Join(w.dir, "kubeconfig") }

func (clusterWay) command(given []string) []string {
	if given == nil {
		return []string{UserShell()}
	}
	return given
}

// environment also moves kubectl's cache, which would be written under ~/.kube.
func (w clusterWay) environment(base []string, _ string) []string {
	return append(base, "KUBECONFIG="+w.kubeconfig(), "KUBECACHEDIR="+filepath.Join(w.dir, "cache"))
}

func (w clusterWay) settings(token string) [][]string {
	return [][]string{{"server", w.url}, {"token", token}, {"certificate-authority", w.authority}, {"KUBECONFIG", w.kubeconfig()}, {TokenVariable, token}}
}

// advice is for a shell, whose start-up files may name another kubeconfig.
func (w clusterWay) advice() string {
	return "In this shell kubectl goes through the gate, unless your start-up files set KUBECONFIG; it should be " + w.kubeconfig() + ". Type exit when you are done."
}
