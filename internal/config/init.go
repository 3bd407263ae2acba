package config

import (
	_ "embed"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// FileName is the config's usual name.
const FileName = "breakglass.toml"

//go:embed breakglass.toml
var starter []byte

// Init writes a commented config into dir, unless one is there. It returns the file's path.
func Init(dir string) (path string, written bool, err error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", false, err
	}
	path = filepath.Join(dir, FileName)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o640)
	if errors.Is(err, fs.ErrExist) {
		return path, false, nil
	}
	if err != nil {
		return "", false, err
	}
	_, err = f.Write(starter)
	return path, true, errors.Join(err, f.Close())
}
