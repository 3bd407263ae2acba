package kubernetes

import (
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/internal/base/setting"
)

func TestRequestIsSaidInKubectlsWords(t *testing.T) {
	const shop = "/api/v1/namespaces/shop"
	for asked, want := range map[string]string{
		"DELETE " + shop + "/pods/web-1":                              "delete pod web-1 in shop",
		"DELETE " + shop + "/pods/web-1?dryRun=All":                   "delete pod web-1 in shop",
		"DELETE " + shop + "/pods?labelSelector=a":                    "delete all matching pods in shop",
		"POST " + shop + "/configmaps?dryRun=All":                     "create configmap in shop, as a dry run",
		"GET " + shop + "/pods?watch":                                 "watch pods in shop",
		"GET " + shop + "/pods?watch=False":                           "list pods in shop",
		"GET /api/v1/watch/namespaces/shop/pods/web-1":                "watch pod web-1 in shop",
		"GET " + shop + "/endpoints/web/":                             "get endpoints web in shop",
		"GET " + shop:                                                 "get namespace shop",
		"PUT " + shop + "/finalize":                                   "update finalize of namespace shop",
		"GET " + shop + "/pods/web-1/exec?command=psql&command=-cSQL": "exec psql in pod web-1 in shop",
		"GET " + shop + "/pods/web-1/%65xec?command=KEY=x+run":        "exec in pod web-1 in shop",
		"PATCH /apis/apps/v1/namespaces/shop/deployments/web/scale":   "patch scale of deployment web in shop",
		"GET /apis/networking.k8s.io/v1/networkpolicies/all":          "get networkpolicy all",
		"GET /apis/storage.k8s.io/v1/storageclasses/fast":             "get storageclass fast",
		"GET /apis/example.com/v1/namespaces/shop/pods/a/exec":        "get exec of pod.example.com a in shop",
		"GET /apis/apps/v1":                                           "discovery",
		"GET /openapi/v3/apis/apps/v1":                                "discovery",
		"POST /apis/apps/v1":                                          "",
		"GET /logs/syslog":                                            "",
	} {
		method, uri, _ := strings.Cut(asked, " ")
		u, err := url.ParseRequestURI(uri)
		if got := parse(method, u).summary(); got != want || err != nil {
			t.Errorf("%s: got %q", asked, got)
		}
	}
}

func TestKubeconfigGivesAnAccountOrSaysWhyNot(t *testing.T) {
	dir := t.TempDir()
	write := func(name, content string) string {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	write("token", "from-file\r\n")
	for _, c := range []struct{ cluster, user, want string }{
		{"", "token: inline", "inline"},
		{"", "token: inline, tokenFile: token", "from-file"},
		{"", "tokenFile: absent", "no such file"},
		{"", "exec: {command: aws}", "signs in through a plugin"},
		{"", "auth-provider: {name: oidc}", "signs in through a plugin"},
		{"", "token: t, as: admin", "impersonates another"},
		{"", "token: [s3cret]", "wrong shape"},
		{"", "username: admin", "needs a token"},
		{", insecure-skip-tls-verify: true", "token: t", "skips the check"},
		{", certificate-authority-data: '!'", "token: t", "certificate-authority-data cannot be read: illegal base64"},
	} {
		a, err := readKubeconfig(write("config", "current-context: c\ncontexts: [{name: other}, {name: c, context: {cluster: k, user: u}}]\n"+
			"clusters: [{name: k, cluster: {server: 'https://k:6443'"+c.cluster+"}}]\nusers: [{name: u, user: {"+c.user+"}}]"))
		got := a.token
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) || strings.Contains(got, "s3cret") {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestCreatedObjectIsNamedInEitherEncoding(t *testing.T) {
	const typeMeta = "k8s\x00\n\x0c\n\x02v1\x12\x06Secret"
	for body, want := range map[string]string{
		`{"metadata":{"name":"db"}}`:                        "db",
		`{"metadata":{"name":"db","name":"other"}}`:         "",
		typeMeta + "\x12\x0a\n\x06\n\x02db\x12\x00\x28\x01": "db",
		typeMeta + "\x12\x09\n\x07\n\x02db\n\x01x":          "",
		typeMeta + "\x12\x0a\n\x06\n\x02db":                 "",
		"k8s\x00":                                           "",
	} {
		if got := nameIn([]byte(body)); got != want {
			t.Errorf("%q: got %q", body, got)
		}
	}
}

func TestATokenFileThatOthersCanReadGetsAWarning(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	for mode, want := range map[os.FileMode]bool{0o600: false, 0o644: true} {
		if err := errors.Join(os.WriteFile(path, nil, mode), os.Chmod(path, mode)); err != nil {
			t.Fatal(err)
		}
		if got := (&Config{TokenFile: setting.Path(path)}).Warning(); strings.Contains(got, "chmod 600") != want {
			t.Errorf("with mode %v: got %q", mode, got)
		}
	}
}

func TestOnlyAPlainOptionMakesADeleteADryRun(t *testing.T) {
	for body, want := range map[string]bool{
		`{"propagationPolicy":"Background","dryRun":["All"]}`: true,
		`{"dryRun":["All"],"dryRun":[]}`:                      false, `{"DryRun":["All"]}`: false, `{"dryRun":[]}`: false, `dryRun: [All]`: false,
	} {
		if got := asksForDryRun([]byte(body)); got != want {
			t.Errorf("%s: got %v", body, got)
		}
	}
}
