package host

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/identity/invite"
	"github.com/breakglass/breakglass/internal/store/keys"
)

// ExplainMissing adds what to do to the error for a config file that is not there.
func ExplainMissing(cfg *config.Config, err error) (*config.Config, error) {
	if !errors.Is(err, fs.ErrNotExist) {
		return cfg, err
	}
	if _, notDev := os.Stat(".dev/" + config.FileName); notDev == nil {
		return nil, fmt.Errorf("%w; for what `make run` started, add --config .dev/%s", err, config.FileName)
	}
	if _, notPackaged := os.Stat("/usr/sbin/breakglass-host"); notPackaged == nil {
		return nil, fmt.Errorf("%w; name the config with --config, or for the package's own use `sudo breakglass-host` in place of `breakglass`", err)
	}
	return nil, fmt.Errorf("%w; name the config with --config, or write one with `breakglass init`", err)
}

// Init writes a config and the keys into dir, where they are missing, and says what it did.
func Init(dir string, remarks io.Writer) error {
	path, written, err := config.Init(dir)
	if err != nil {
		return err
	}
	if written {
		fmt.Fprintf(remarks, "Wrote %s. Edit it. Then start the service with systemd, or run: breakglass serve --config %[1]s\n", path)
	} else {
		fmt.Fprintf(remarks, "Kept %s as it is.\n", path)
	}
	cfg, err := config.Load(path, "server.keys_dir")
	if err != nil {
		return err
	}
	return GenerateKeys(cfg, remarks)
}

// GenerateKeys makes the keys that are missing, and says what it did.
func GenerateKeys(cfg *config.Config, remarks io.Writer) error {
	dir := keys.Dir(cfg.Server.KeysDir)
	made, err := dir.Generate()
	switch {
	case err != nil:
		return err
	case len(made) == 0:
		fmt.Fprintf(remarks, "Every role has a key in %s.\n", dir.TrustedPath())
	default:
		fmt.Fprintf(remarks, "Made keys for %v in %s.\n", made, dir)
	}
	for _, t := range cfg.Targets {
		if keyed := t.KeyHolder(); keyed != nil {
			advice, err := keyed.MakeKeys()
			if err != nil {
				return fmt.Errorf("target %s: %w", t.Name, err)
			}
			fmt.Fprintf(remarks, "\nTarget %s has its keys. %s", t.Name, advice)
		}
	}
	return nil
}

// Invite makes an invite for a normalised name. It needs the api's key, and no log.
func Invite(cfg *config.Config, user string) (client.Invite, error) {
	api, err := keys.Dir(cfg.Server.KeysDir).Load(events.API)
	if err != nil {
		return client.Invite{}, config.Fault(err)
	}
	return invite.New(user, "", events.Now()).Seal(api, cfg.Server.PublicURL.Base()), nil
}
