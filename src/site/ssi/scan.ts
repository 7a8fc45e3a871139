// Finds the elements of server-side includes in a page.

export interface Element {
  /** In lower case, as are the names of its attributes. */
  readonly name: string;
  /** In their order. Undefined if they cannot be read. */
  readonly attributes: readonly (readonly [name: string, value: string])[] | undefined;
}

/** Bytes to send as they are, or an element to carry out. */
export type Piece = Buffer | Element;

export interface Delimiters {
  readonly start: string;
  readonly end: string;
}

const LONGEST_ELEMENT_BYTES = 16 * 1024;
/** A value without quotes ends at a blank of ASCII. `\s` would also match a byte of `à`. */
const ATTRIBUTE =
  /\s*([^\s=]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|`((?:\\.|[^`\\])*)`|([^\s"'`][^ \t-\r]*))/sy;

/** `text` starts after the start tag. Returns how much of it the element takes, or undefined if it has no end. */
function readElement(text: string, endTag: string): { element: Element; length: number } | undefined {
  const plainEnd = text.indexOf(endTag);
  if (plainEnd < 0) return undefined;
  const name = /^\S*/.exec(text.slice(0, plainEnd))?.[0] ?? '';
  const attributes: [string, string][] = [];
  for (let at = name.length; ; at = ATTRIBUTE.lastIndex) {
    const blanks = /^\s*/.exec(text.slice(at))?.[0].length ?? 0;
    if (text.startsWith(endTag, at + blanks))
      return { element: { name: name.toLowerCase(), attributes }, length: at + blanks + endTag.length };
    ATTRIBUTE.lastIndex = at;
    const [, key, double, single, back, bare] = ATTRIBUTE.exec(text) ?? [];
    // Only a quoted value may hold the end tag.
    if (key === undefined || key.includes(endTag)) break;
    const cut = bare?.indexOf(endTag) ?? -1;
    if (bare !== undefined && cut >= 0) ATTRIBUTE.lastIndex -= bare.length - cut;
    const quoted = double?.replaceAll('\\"', '"') ?? single?.replaceAll("\\'", "'") ?? back?.replaceAll('\\`', '`');
    attributes.push([key.toLowerCase(), quoted ?? bare?.slice(0, cut < 0 ? undefined : cut) ?? '']);
  }
  return { element: { name: name.toLowerCase(), attributes: undefined }, length: plainEnd + endTag.length };
}

/** Undefined if the page has no element. */
export function scan(bytes: Buffer, { start: startTag, end: endTag }: Delimiters): Piece[] | undefined {
  const pieces: Piece[] = [];
  let at = 0;
  for (let start = bytes.indexOf(startTag); start >= 0; start = bytes.indexOf(startTag, at)) {
    const from = start + startTag.length;
    const end = bytes.indexOf(endTag, from);
    if (end < 0) break;
    const text = (upTo: number): string => bytes.toString('latin1', from, upTo);
    const isShort = end - from < LONGEST_ELEMENT_BYTES;
    let read = isShort ? readElement(text(end + endTag.length), endTag) : undefined;
    if (isShort && !read?.element.attributes && /["'`]/.test(text(end)))
      read = readElement(text(Math.min(bytes.length, end + 1024)), endTag);
    pieces.push(bytes.subarray(at, start), read?.element ?? { name: '', attributes: undefined });
    at = read ? from + read.length : end + endTag.length;
  }
  return at === 0 ? undefined : [...pieces, bytes.subarray(at)];
}
