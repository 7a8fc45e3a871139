// Controls how V8 holds a string in memory.

/** A copy that keeps no larger string alive. V8 makes substrings views of their parent, here a whole request head. */
export function detach(text: string): string {
  // Latin-1 where it can, which V8 keeps in one byte a character.
  const encoding = /[^\0-\xff]/.test(text) ? 'utf16le' : 'latin1';
  return Buffer.from(text, encoding).toString(encoding);
}

/** Returns V8's interned copy of a name. Comparing two interned strings only compares their addresses. */
export function intern(name: string): string {
  return Object.keys({ [name]: true })[0] ?? name;
}
