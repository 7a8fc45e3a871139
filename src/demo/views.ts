import { escapeHtml } from '../http/escape.ts';
import { NOTICE, type Page, type Repository, SITE, STYLESHEET } from './content.ts';

export const SITE_STYLES = `
:root { color-scheme: light dark; --ink: #12303a; --paper: #f7f4ec; --card: #fff; --sea: #0b7285; --soft: #5b7178; }
@media (prefers-color-scheme: dark) { :root { --ink: #e3eef0; --paper: #0e1c21; --card: #162a31; --sea: #66d9e8; --soft: #93a9b0; } }
* { box-sizing: border-box; }
body { margin: 0; font: 18px/1.6 system-ui, sans-serif; color: var(--ink); background: var(--paper); }
header { background: linear-gradient(160deg, #073b4c, #0b7285 60%, #38d9a9); color: #fff; padding-bottom: 2.5rem; }
header > *, main, footer { max-width: 46rem; margin: 0 auto; padding: 1rem 1.25rem; }
nav { display: flex; flex-wrap: wrap; gap: .25rem 1.25rem; font-size: 1rem; }
nav a { color: inherit; text-decoration: none; opacity: .85; }
nav a[aria-current], nav a:hover { opacity: 1; text-decoration: underline; text-underline-offset: .4em; }
h1 { font: 600 clamp(2rem, 7vw, 3.25rem)/1.1 Georgia, serif; padding-top: 3rem; }
a { color: var(--sea); }
aside, form { background: var(--card); border-left: 4px solid var(--sea); border-radius: 6px; padding: 1rem 1.25rem; margin: 1.25rem 0; }
label { display: block; font-size: .85rem; color: var(--soft); margin-top: .5rem; }
input, textarea { width: 100%; font: inherit; font-size: 1rem; padding: .4rem; }
button { font: inherit; margin-top: .75rem; padding: .35rem 1.25rem; border: 0; border-radius: 6px; background: var(--sea); color: var(--paper); cursor: pointer; }
footer { color: var(--soft); font-size: .85rem; }
`;

function layout(title: string, styles: string, navigation: string, main: string, footer: string): string {
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escapeHtml(title)} · Tidepool</title><link rel="icon" href="data:,">${styles}
<header><nav>${navigation}</nav><h1>${escapeHtml(title)}</h1></header>
<main>${main}</main>
<footer>${footer}</footer></html>
`;
}

export function pageView(
  repository: Repository,
  path: string,
  page: Page,
  render: string,
  links: { readonly editor: string; readonly status: string },
): string {
  const navigation = [...repository.keys()]
    .filter((each) => each.startsWith(SITE))
    .map((each) => {
      const name =
        each === SITE
          ? 'Tidepool'
          : each
              .slice(SITE.length + 1)
              .replace('-', ' ')
              .replace(/^./, (first) => first.toUpperCase());
      return `<a href="${each}.html"${each === path ? ' aria-current="page"' : ''}>${name}</a>`;
    });
  const children = [...repository].filter(([each]) => path === SITE && each.startsWith(`${SITE}/`));
  const items = children.map(([each, { title }]) => `<li><a href="${each}.html">${escapeHtml(title)}</a>`);
  const list = items.length > 0 ? `<ul>${items.join('')}</ul>` : '';
  const notice = repository.get(NOTICE);
  const aside =
    page.showsNotice && notice ? `<aside><b>${escapeHtml(notice.title)}.</b> ${escapeHtml(notice.text)}</aside>` : '';
  const footer = `Version ${page.version}, made by ${render} at ${new Date().toISOString().slice(11, 19)} UTC.
Reload: while the page is cached, that time stands still. <a href="${links.editor}/">Edit and publish</a>${links.status && ` · <a href="${links.status}/">Status page</a>`}`;
  const styles = `<link rel="stylesheet" href="${STYLESHEET}">`;
  return layout(page.title, styles, navigation.join(''), `<p>${escapeHtml(page.text)}</p>${list}${aside}`, footer);
}

export function editorView(repository: Repository, siteUrl: string, message: string): string {
  const forms = [...repository].map(
    ([path, { title, text, version }]) => `<form method="post" action="/">
${path === NOTICE ? `${path} (shown on two pages)` : `<a href="${siteUrl}${path}.html">${path}</a>`}, version ${version}
<input type="hidden" name="path" value="${path}">
<label>Title <input name="title" value="${escapeHtml(title)}" required></label>
<label>Text <textarea name="text" rows="3">${escapeHtml(text)}</textarea></label>
<button>Publish</button></form>`,
  );
  const main = `${message ? `<aside role="status">${escapeHtml(message)}</aside>` : ''}${forms.join('\n')}`;
  const footer = 'Publishing changes the page on both renders, then sends dispatchd a flush, as AEM does.';
  return layout('Editor', `<style>${SITE_STYLES}</style>`, `<a href="${siteUrl}/">Back to the site</a>`, main, footer);
}
