package test;

/** Gives back what it is given. */
interface IMirror {
    const long LARGE = 1L << 40;
    const String GREETING = "hello" + ", world";

    @Backing(type="int")
    enum Colour { RED = 1 << 4, GREEN, BLUE = RED | GREEN | 2 }

    union Choice {
        int number = 7;
        String text;
        Colour[] colours;
    }

    parcelable Small {
        int a = 1;
    }

    /** A later version of Small. */
    parcelable Large {
        int a;
        String b = "new";
        Small c;
        long[2][2] d = {{1, 2}, {3, -4}};
        byte[] e = {0xffu8, 2};
    }

    parcelable Everything {
        boolean flag = true;
        byte tiny = -2;
        char letter = 'x';
        long large = LARGE;
        float single = 0.1f;
        double real = -2.5;
        @nullable String text;
        Colour colour = Colour.GREEN;
        Choice choice;
        @nullable Small[] smalls;
        @nullable byte[3] triple;
        ParcelableHolder extension;
    }

    parcelable Chain {
        @nullable(heap=true) Chain next;
    }

    parcelable Resources {
        @nullable IBinder binder;
        @nullable ParcelFileDescriptor file;
        int after;
    }

    parcelable Page {
        long[4096] words;
    }

    parcelable Book {
        Page[] pages;
    }

    long number(long value) = 0;
    @nullable String text(@nullable String value) = 1;
    Everything everything(in Everything value) = 2;
    int fill(out byte[] bytes, inout Small small, out int[2] pair) = 10;
    String readFrom(in ParcelFileDescriptor file) = 11;
    String interfaceOf(IBinder binder) = 12;
    oneway void remember(String value) = 13;
    String recall() = 14;
    void fail(int error) = 15;
    void missing() = 16;
    void hang() = 17;
}
