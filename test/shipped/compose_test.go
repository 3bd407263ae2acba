//go:build shipped

package shipped

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/test/harness"
)

// A checkout is a copy of the project, with a home and a Compose project of its own, so that `down -v` can erase nobody's.
type checkout struct {
	t               *testing.T
	dir, home, page string
	env             []string
	console, rules  string
	key             *softkey.Key
}

var officialImages = map[string]string{
	"golang": "GO_IMAGE", "nats": "NATS_IMAGE", "caddy": "CADDY_IMAGE", "postgres": "POSTGRES_IMAGE", "prometheus": "PROMETHEUS_IMAGE",
}

// images returns the variables that name an official image where the machine has it, and a substitute elsewhere.
func images(t *testing.T) (env []string) {
	compose, missing := read(t, "../../compose.yaml"), []string{}
	for name, variable := range officialImages {
		image := regexp.MustCompile(variable + `:-([^}]+)`).FindStringSubmatch(compose)[1]
		if exec.Command("docker", "image", "inspect", image).Run() != nil {
			image, missing = "breakglass-test/"+name, append(missing, name)
		}
		env = append(env, variable+"="+image)
	}
	if len(missing) > 0 {
		run(t, "images/make", missing...)
	}
	t.Log(env)
	return env
}

func newCheckout(t *testing.T) *checkout {
	c := &checkout{t: t, dir: t.TempDir(), home: t.TempDir(), page: read(t, "../../docs/install/compose.md")}
	run(t, "sh", "-c", `tar -C ../.. --exclude ./.git --exclude ./bin --exclude ./dist --exclude ./.dev --exclude ./.env --exclude ./compose.override.yaml -c . | tar -C "$0" -x`, c.dir)
	config := filepath.Join(must(os.UserHomeDir())(t), ".docker")
	if exec.Command("docker", "compose", "version").Run() != nil {
		config = t.TempDir()
		check(t, errors.Join(os.Mkdir(config+"/cli-plugins", 0o700), os.Symlink(*composeProgram, config+"/cli-plugins/docker-compose")))
	}
	console, prometheus := harness.Port(t), harness.Port(t)
	c.console, c.rules = fmt.Sprint("http://localhost:", console), fmt.Sprintf("http://127.0.0.1:%d/api/v1/", prometheus)
	c.key = softkey.New(c.console)
	// None of the caller's variables, which might name a real channel.
	c.env = []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + c.home, "DOCKER_HOST=" + os.Getenv("DOCKER_HOST"), "DOCKER_CONFIG=" + config,
		"COMPOSE_PROJECT_NAME=breakglass-test-" + strings.ToLower(rand.Text()[:8]),
	}
	if exec.Command("docker", "buildx", "version").Run() != nil {
		c.env = append(c.env, "DOCKER_BUILDKIT=0")
	}
	write(t, c.dir+"/.env", strings.Join(images(t), "\n")+fmt.Sprintf("\nBREAKGLASS_IMAGE=breakglass-test/breakglass\nSUBNET=172.29.78.0/24\n"+
		"CONSOLE_PORT=%d\nGATE_PORT=%d\nPROMETHEUS_PORT=%d\nMAIL_TO=ops@example.com, second@example.com\nORDERS_PASSWORD=secret\n", console, harness.Port(t), prometheus))
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(c.try("docker compose ps -a; docker compose logs --tail 12").Stdout)
		}
		c.sh("docker compose --profile operator down -v --timeout 1")
	})
	return c
}

func (c *checkout) try(script string) harness.Result {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = c.dir, c.env
	return harness.Finish(c.t, cmd)
}

func (c *checkout) sh(script string) string {
	c.t.Helper()
	result := c.try(script).Want(c.t, 0)
	return result.Stdout + result.Stderr
}

// follow runs the commands under a heading of the manual.
func (c *checkout) follow(heading string) (output string) {
	c.t.Helper()
	for _, b := range section(c.t, c.page, heading) {
		for line := range strings.Lines(b.code) {
			if b.language == "sh" {
				c.t.Log(strings.TrimSpace(line))
				output += c.sh(line)
			}
		}
	}
	return output
}

func (c *checkout) saved(name string) string { return filepath.Join(c.home, "breakglass-saved", name) }

func (c *checkout) onCall() *client.Client {
	person := &client.Client{Server: c.console, Header: http.Header{"X-Emergency-Key": {read(c.t, c.saved("emergency-key"))}}, Passkey: c.key}
	eventually(c.t, func() error { return errOf(person.Me(c.t.Context())) }) // the front asks each second which copies are ready
	return person
}

// addTarget writes the manual's files, with the ports on loopback and a database to rescue. It returns each gate's address, less the password.
func (c *checkout) addTarget() (gates []string) {
	t, first, second := c.t, harness.Port(c.t), harness.Port(c.t)
	certificate, key := harness.Certificate(t)
	write(t, c.saved("glass.pem"), certificate)
	write(t, c.saved("glass.key"), key)
	files, config := section(t, c.page, "Add a target"), c.dir+"/deploy/compose/breakglass.toml"
	write(t, c.dir+"/known_hosts", "host.internal ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\n")
	write(t, config, read(t, config)+strings.NewReplacer("verify-full", "disable", "db.internal", "orders").Replace(files[0].code)+
		"[[targets]]\nname = \"fleet\"\nkind = \"ssh\"\nscope = \"org\"\nlisten = \"0.0.0.0:2222\"\nhosts = [\"*.internal\"]\nlogins = [\"root\"]\nknown_hosts = \"known_hosts\"\n")
	write(t, c.dir+"/orders.sql", "CREATE ROLE rescue LOGIN PASSWORD 'secret'; CREATE DATABASE orders OWNER rescue;")
	write(t, c.dir+"/compose.override.yaml", strings.NewReplacer(
		`"5433:`, fmt.Sprintf(`"127.0.0.1:%d:`, first), `"5434:`, fmt.Sprintf(`"127.0.0.1:%d:`, second), "volumes:\n", "volumes:\n      - ./known_hosts:/etc/breakglass/known_hosts:ro\n",
	).Replace(files[1].code)+`  orders:
    image: ${POSTGRES_IMAGE}
    environment: {POSTGRES_PASSWORD: unused}
    volumes: ["./orders.sql:/docker-entrypoint-initdb.d/orders.sql:ro"]
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres], interval: 2s, start_period: 1m}
`)
	c.sh("docker compose up -d --wait orders")
	for _, port := range []int{first, second} {
		gates = append(gates, fmt.Sprintf("host=127.0.0.1 port=%d user=anyone dbname=orders-db sslmode=verify-full sslrootcert=%s password=", port, c.saved("glass.pem")))
	}
	return gates
}

func TestComposeByTheManual(t *testing.T) {
	c, ctx := newCheckout(t), t.Context()
	write(t, c.dir+"/emergency-key", "left in the checkout")
	invite := regexp.MustCompile(`http://\S+#invite=\S+`).FindString(c.follow("Start it"))
	admin := c.onCall()
	must(admin.Enrol(ctx, c.key, "laptop", invite))(t)
	contains(t, c.sh("docker compose exec alerter-1 breakglass doctor --roles alerter --send"), "3 replicas", "accepted the test alert")

	gates := c.addTarget()
	contains(t, c.follow("Add a target"), "TrustedUserCAKeys")
	admin = c.onCall()
	hostKey := must(admin.Targets(ctx))(t)[1].HostKey
	contains(t, hostKey, "ssh-ed25519")
	incident := func(admin *client.Client) client.Access {
		t.Helper()
		access := must(admin.Start(ctx, harness.Ask))(t)
		var connections []*pgx.Conn
		for _, gate := range gates {
			connections = append(connections, harness.Connect(t, gate+access.Token))
			contains(t, harness.Value(t, connections[len(connections)-1], "SELECT current_user || ' at work'"), "rescue at work")
		}
		must(admin.Revoke(ctx, access.SessionID, "done"))(t)
		for _, conn := range connections {
			contains(t, fmt.Sprint(errOf(conn.Exec(ctx, "SELECT 1"))), "revoked by emergency:on-call")
		}
		return access
	}
	first, live := incident(admin), must(admin.Start(ctx, harness.Ask))(t)
	contains(t, c.sh("docker compose logs stand-ins"), first.SessionID, "second@example.com")
	eventually(t, func() error {
		reply, err := harness.Try("GET", c.rules+"query?query=sum(up)", nil, "")
		if !strings.Contains(reply.Body, `"10"]`) {
			err = errors.Join(err, errors.New("Prometheus does not see ten copies: "+reply.Body))
		}
		return err
	})
	contains(t, must(harness.Try("GET", c.rules+"rules", nil, ""))(t).Body, "BreakGlassActivated")

	c.follow("Back up")
	c.sh("docker compose down -v")
	c.follow("Restore")
	admin = c.onCall()
	contains(t, fmt.Sprint(errOf(pgx.Connect(ctx, gates[0]+live.Token))), "revoked")
	contains(t, must(admin.Targets(ctx))(t)[1].HostKey, hostKey)
	eventually(t, func() error {
		list, err := admin.Uses(ctx, first.SessionID, 10, "")
		if !strings.Contains(fmt.Sprint(list), "SELECT current_user") {
			err = errors.Join(err, errors.New("the tables lack the statement from before the backup"))
		}
		return err
	})
	incident(admin)

	contains(t, c.follow("Replace a key"), "Made a new")
	incident(c.onCall())
	contains(t, c.sh("docker compose exec projector-1 breakglass verify"), "4 granted", "A restore is recorded")
	if logs := c.sh("docker compose logs"); strings.Contains(logs, "Violation") || strings.Contains(logs, read(t, c.saved("emergency-key"))) {
		t.Errorf("a NATS permission was lacking, or the emergency key was logged:\n%s", logs)
	}

	// What lies in the checkout reaches no image, not even the one that builds.
	built := c.sh(`image=$(docker build --quiet --target build --build-arg "$(grep ^GO_IMAGE .env)" . 2>/dev/null); docker run --rm --network none "$image" ls -A /src`)
	if contains(t, built, "go.mod"); strings.Contains(built, "emergency-key") || strings.Contains(built, ".env") {
		t.Errorf("the build was given %s", built)
	}
}
