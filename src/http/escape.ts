// Escaping and decoding, for URLs, HTML and logs.

import { isUtf8 } from 'node:buffer';

/** `%XX` for each byte of the text's UTF-8 form, or for the text's own bytes if it holds one byte a character. */
export function percent(text: string, encoding: 'utf8' | 'latin1' = 'utf8'): string {
  return Buffer.from(text, encoding).toString('hex').toUpperCase().replace(/../g, '%$&');
}

/**
 * Decodes escapes once, as UTF-8. ASCII characters listed in `keep`, and bytes that are not UTF-8, stay escaped in
 * upper case: a replacement character would give two URLs one name.
 */
export function decodeEscapes(text: string, keep = ''): string {
  if (!text.includes('%')) return text;
  return text.replace(
    /%[0-7][\da-f]|%[cd][\da-f]%[89ab][\da-f]|%e[\da-f](?:%[89ab][\da-f]){2}|%f[\da-f](?:%[89ab][\da-f]){3}|%[\da-f]{2}/gi,
    (escaped) => {
      const bytes = Buffer.from(escaped.replaceAll('%', ''), 'hex');
      const character = bytes.toString();
      return isUtf8(bytes) && !keep.includes(character) ? character : escaped.toUpperCase();
    },
  );
}

/** Escapes what cannot stand in a path as it is. */
export function escapePath(text: string, encoding: 'utf8' | 'latin1' = 'utf8'): string {
  if (!/[^\w$&'()*+,./:;=@!~-]/.test(text)) return text;
  return text.replace(/[^\w$&'()*+,./:;=@!~-]+/gu, (run) => percent(run, encoding));
}

/** Reads a string of bytes as UTF-8 if it is that, else as Latin-1. */
export function bytesToText(bytes: string): string {
  const buffer = Buffer.from(bytes, 'latin1');
  return isUtf8(buffer) ? buffer.toString() : bytes;
}

export function textToBytes(text: string): string {
  return /[^\x00-\x7f]/.test(text) ? Buffer.from(text).toString('latin1') : text;
}

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** Text that cannot end a log line or steer a terminal. */
export function printable(text: string): string {
  return text.replace(/[\x00-\x1f\x7f-\x9f\u2028\u2029]/g, (character) => {
    const code = character.charCodeAt(0).toString(16);
    return code.length > 2 ? `\\u${code}` : `\\x${code.padStart(2, '0')}`;
  });
}
