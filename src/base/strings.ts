// Controls how V8 holds a string in memory.

/** A copy that keeps no larger string alive. V8 makes substrings views of their parent, here a whole request head. */
export function detach(text: string): string {
  // Unlike `+`, `join` copies its parts into one new string.
  return [text.slice(0, 1), text.slice(1)].join('');
}

/** Returns V8's interned copy of a name. Comparing two interned strings only compares their addresses. */
export function intern(name: string): string {
  return Object.keys({ [name]: true })[0] ?? name;
}
