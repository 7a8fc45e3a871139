import { isAbsolute, relative } from 'node:path';
import { styleText } from 'node:util';
import type { Diagnostic, Severity } from '../config/diagnostics.ts';
import { printable } from '../http/escape.ts';

export type Style = 'bold' | 'dim' | 'red' | 'yellow' | 'green' | 'cyan';
export type Paint = (style: Style, text: string) => string;

export const COLOURS: Readonly<Record<Severity, Style>> = { error: 'red', warning: 'yellow', note: 'cyan' };
const EXCERPT_WIDTH = 140;

/** Colour only on a terminal, and not against `NO_COLOR`. */
export function painterFor(stream: NodeJS.WriteStream): Paint {
  return stream.isTTY && stream.hasColors()
    ? (style, text) => styleText(style, text, { validateStream: false })
    : (_, text) => text;
}

export function shortPath(path: string): string {
  const near = relative(process.cwd(), path);
  // In the root folder, where services run, the path would only lose its first slash.
  return near === '' || near.startsWith('..') || isAbsolute(near) || `/${near}` === path ? path : near;
}

export function count(number: number, noun: string): string {
  return `${number} ${noun}${number === 1 ? '' : 's'}`;
}

export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, undefined, 2)}\n`);
}

export function formatDiagnostic(diagnostic: Diagnostic, paint: Paint): string {
  const { severity, code, message, fix, file, line, column, source, includedFrom } = diagnostic;
  const colour = COLOURS[severity];
  const lines = [
    `${paint('bold', `${printable(shortPath(file))}:${line}:${column}`)}: ${paint(colour, severity)}: ${printable(message)} ${paint('dim', `[${code}]`)}`,
  ];
  if (source !== '') {
    const from = Math.max(0, column - EXCERPT_WIDTH + 40);
    const show = (start: number, end: number): string => printable(source.slice(start, end).replaceAll('\t', '  '));
    const gutter = `  ${line} | `;
    lines.push(paint('dim', gutter) + show(from, from + EXCERPT_WIDTH));
    lines.push(' '.repeat(gutter.length + show(from, column - 1).length) + paint(colour, '^'));
  }
  for (const outer of includedFrom)
    lines.push(paint('dim', `  included from ${printable(shortPath(outer.file))}:${outer.line}`));
  if (fix) lines.push(`  ${printable(fix)}`);
  return `${lines.join('\n')}\n`;
}
