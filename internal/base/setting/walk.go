package setting

import (
	"encoding"
	"fmt"
	"iter"
	"reflect"
	"strings"
)

// A Leaf is one key that is not a section, with its value.
type Leaf struct {
	// Key is its whole name, like "targets[2].listen".
	Key   string
	Value reflect.Value
	// Section is the struct that has it.
	Section reflect.Value
}

// Under reports whether l is key, or lies inside it. In key, [] stands for every item of a list.
func (l Leaf) Under(key string) bool { return Problem{Key: l.Key}.Under(key) }

// Leaves yields the keys of a section that [Load] has filled, apart from those of any absent section within it.
func Leaves[T any](section *T) iter.Seq[Leaf] {
	return func(yield func(Leaf) bool) { walkSection("", reflect.ValueOf(section), yield) }
}

func walkSection(prefix string, v reflect.Value, yield func(Leaf) bool) (goesOn bool) {
	if v = reflect.Indirect(v); !v.IsValid() {
		return true
	}
	for field, value := range v.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		switch goesOn = true; {
		case field.Tag.Get("kind") != "" || (field.Anonymous && field.Tag == ""):
			goesOn = walkSection(prefix, value, yield)
		case name == "":
		case isSection(field.Type):
			goesOn = walkSection(prefix+name+".", value, yield)
		case field.Type.Kind() == reflect.Slice && isSection(field.Type.Elem()):
			for i := 0; i < value.Len() && goesOn; i++ {
				goesOn = walkSection(fmt.Sprintf("%s%s[%d].", prefix, name, i), value.Index(i), yield)
			}
		default:
			goesOn = yield(Leaf{prefix + name, value, v})
		}
		if !goesOn {
			return false
		}
	}
	return true
}

func isSection(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t.Kind() == reflect.Struct && !reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}
