// The chart library, served from our own package so that the page needs no other host.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { getAsset, isSea } from 'node:sea';

/** The standalone binary carries them inside itself. */
export const UPLOT_FILES = { script: 'uplot/dist/uPlot.iife.min.js', styles: 'uplot/dist/uPlot.min.css' } as const;

export function readUplot(part: keyof typeof UPLOT_FILES): string {
  const name = UPLOT_FILES[part];
  return isSea() ? getAsset(name, 'utf8') : readFileSync(createRequire(import.meta.url).resolve(name), 'utf8');
}
