//go:build shipped

package shipped

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// TestPackage runs this very test program again, as an ordinary user on a machine with systemd and no network.
func TestPackage(t *testing.T) {
	if os.Getenv("container") != "" && os.Getenv("USER") == "newcomer" {
		onTheMachine(t)
		return
	}
	run(t, "images/make", "host")
	home := t.TempDir()
	for dir, version := range map[string]string{home: "1.0", home + "/later": "1.1"} {
		run(t, "make", "-C", "../..", "dist", "PLATFORMS=linux/"+runtime.GOARCH, "VERSION="+version, "DIST="+dir)
	}
	build := exec.Command("go", "test", "-c", "-tags", "shipped", "-o", filepath.Join(home, "shipped.test"))
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for _, page := range []string{"/tutorial.md", "/deploying.md"} {
		write(t, home+page, read(t, "../../docs/install"+page))
	}

	// The unit's own sandbox takes mounts and namespaces, which Docker forbids by default.
	machine := strings.TrimSpace(run(t, "docker", "run", "--detach", "--network", "none", "--add-host", tutorialHost+":127.0.0.1", "--cgroupns", "private", "--tmpfs", "/run", "--tmpfs", "/run/lock",
		"--hostname", "localhost", "--cap-add", "SYS_ADMIN", "--cap-add", "SYS_PTRACE", "--security-opt", "seccomp=unconfined", "--security-opt", "apparmor=unconfined", "breakglass-test/host"))
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(run(t, "docker", "exec", machine, "journalctl", "--no-pager", "--lines", "40", "--unit", "breakglass", "--unit", "caddy"))
		}
		run(t, "docker", "rm", "--force", "--volumes", machine)
	})
	eventually(t, func() error {
		return exec.Command("docker", "exec", machine, "systemctl", "is-active", "multi-user.target").Run()
	})
	run(t, "docker", "cp", home+"/.", machine+":/home/newcomer")
	run(t, "docker", "exec", machine, "chown", "--recursive", "newcomer", "/home/newcomer")
	t.Log(run(t, "docker", "exec", "--user", "newcomer", "--env", "USER=newcomer", "--workdir", "/home/newcomer", machine, "./shipped.test", "-test.v", "-test.run", "TestPackage"))
}

func onTheMachine(t *testing.T) {
	sh := func(script string) string {
		t.Helper()
		return run(t, "bash", "-ec", script)
	}
	followTheTutorial(t)
	contains(t, sh("sha256sum --check SHA256SUMS; breakglass version; ldd /usr/bin/breakglass || true"), "breakglass 1.0", "not a dynamic executable")
	contains(t, sh("sudo stat -c '%n %U %a' /etc/breakglass /etc/breakglass/environment /var/lib/breakglass; ps -o user= -C breakglass"),
		"/etc/breakglass breakglass 700", "environment root 600", "/var/lib/breakglass breakglass 700", "breakglass\n")
	contains(t, sh(". /usr/share/bash-completion/bash_completion; _completion_loader breakglass || true; complete -p breakglass"), "__start_breakglass")
	contains(t, sh(`sudo breakglass-host invite '$a${SLACK_BOT_TOKEN}%u@example.com'`), "$a${slack_bot_token}%u@example.com")
	// This command waits for a password, which never comes.
	contains(t, sh(`mkfifo silent; sudo sh -c 'breakglass-host hash-password <>silent &
		until systemctl is-active --quiet breakglass-host-$!; do kill -0 $! || exit; done
		kill $!; timeout 60 tail --pid $! -f /dev/null && echo ended; systemctl is-active breakglass-host-$! || true'`), "ended\ninactive")

	const metrics = "curl -fs http://127.0.0.1:8082/metrics"
	contains(t, sh("sudo cp /etc/breakglass/breakglass.toml sound.toml; echo '[[targets]' | sudo tee -a /etc/breakglass/breakglass.toml; "+
		"sudo systemctl reload breakglass || echo refused; until "+metrics+" | grep 'reload_failed 1$'; do sleep 0.1; done"), "refused")
	sh("sudo cp sound.toml /etc/breakglass/breakglass.toml; sudo systemctl reload breakglass; until " + metrics + " | grep 'reload_failed 0$'; do sleep 0.1; done")

	const state = "sudo sh -c 'cd /etc/breakglass; sha256sum keys/* breakglass.toml'"
	const verified = "sudo breakglass-host verify"
	kept, process := sh(state), sh("systemctl show --property MainPID breakglass")
	sh("sudo apt-get install -y ./later/breakglass_*.deb; curl -fs --retry 30 --retry-delay 1 --retry-all-errors http://127.0.0.1:8080/readyz")
	if sh("systemctl show --property MainPID breakglass") == process {
		t.Error("the upgrade did not restart the service")
	}
	contains(t, sh("breakglass version; breakglass list; "+verified+"; "+state), "breakglass 1.1", "INC-1", "1 granted", kept)

	contains(t, sh("sudo apt-get remove -y breakglass; systemctl is-active breakglass || true; ls /usr/bin/breakglass || true"), "inactive", "No such file")
	contains(t, sh("sudo apt-get purge -y breakglass; sudo grep ORDERS /etc/breakglass/environment; "+state), "ORDERS_PASSWORD=", "are kept", kept)
	sh("sudo apt-get install -y ./later/breakglass_*.deb")
	contains(t, sh(verified), "1 granted")

	sh("sudo rm -r /etc/breakglass/keys /etc/breakglass/environment")
	contains(t, sh(section(t, read(t, "deploying.md"), "The package")[0].code), "Restored")
	eventually(t, func() error { return exec.Command("sh", "-c", verified).Run() }) // once the projector has rebuilt the tables
	contains(t, sh(verified), "A restore is recorded", "1 granted")
}
