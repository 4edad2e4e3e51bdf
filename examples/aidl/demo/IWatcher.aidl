package demo;

import demo.Entry;

oneway interface IWatcher {
    void onChange(in Entry entry);
}
